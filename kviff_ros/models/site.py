"""A site's floors, with the plan and the rooms of each. Plain data: nothing here needs torch."""

import re
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from kviff_ros.core import limits
from kviff_ros.core.errors import InputError
from kviff_ros.core.readings import Array
from kviff_ros.models.floor_plan import FloorPlan
from kviff_ros.models.rooms import Room, Rooms
from kviff_ros.parameters.parameters import Parameters

STOREY = 3.0  # metres from floor to floor, where the sensors' heights do not tell


@dataclass(frozen=True, eq=False)
class Site:
    """F floors from the lowest up. A site of one floor has the one name "".

    Attributes:
        elevations: (F,) each floor's height above the lowest.
        plans: (F,) None for a floor without one.
        rooms: Of all floors. Each names its floor as `floors` spells it.
    """

    floors: tuple[str, ...] = ("",)
    elevations: Array = field(default_factory=lambda: np.zeros(1))
    plans: tuple[FloorPlan | None, ...] = (None,)
    rooms: tuple[Room, ...] = ()

    @cached_property
    def painted_rooms(self) -> Rooms | None:
        return Rooms(self.rooms, self.floors) if self.rooms else None


def floor_names(parameters: Parameters) -> tuple[str, ...]:
    """`floor.names`, or else the floors of the sensors and the plans: by number, or by the sensors' heights.

    Raises:
        InputError: There are too many, or a sensor or a plan is on none of them.
    """
    p = parameters
    used = dict.fromkeys([*p.sensors.floor, *(entry.partition("=")[0] for entry in p.floor.maps)])
    names = list(p.floor.names or used)
    if len(names) > limits.FLOORS:
        raise InputError(f"the site has {len(names)} floors; the limit is {limits.FLOORS}")
    if unknown := [name for name in used if name not in names]:
        raise InputError(f"a sensor or a plan is on the floor {unknown[0]!r:.60}, which floor.names does not list")
    if len(names) < 2:
        return ("",)
    if "" in names or (p.sensors.x and not p.sensors.floor):
        raise InputError("the site has several floors, so each sensor needs one: give the sensors file a column floor")
    if not p.floor.names:
        heights = dict(zip(names, np.nan_to_num(_sensor_heights(p, names)), strict=True))
        return in_order(names, heights)
    return tuple(names)


def in_order(names: list[str], heights: dict[str, float]) -> tuple[str, ...]:
    """Floors from the lowest up: by the numbers that they are, or else by height. Ties stay as they were given."""
    numbered = all(re.fullmatch(r"[-+]?\d+(\.\d*)?", name) for name in names)
    return tuple(sorted(names, key=float if numbered else lambda name: heights.get(name, 0.0)))  # type: ignore[arg-type]


def sensor_floors(parameters: Parameters, floors: tuple[str, ...]) -> NDArray[np.intp]:
    """The number of each declared sensor's floor."""
    count = len(parameters.sensors.ids) or len(parameters.sensors.x)
    if len(floors) == 1 or not parameters.sensors.floor:
        return np.zeros(count, np.intp)
    return np.array([floors.index(name) for name in parameters.sensors.floor], np.intp)


def elevations(parameters: Parameters, floors: tuple[str, ...]) -> tuple[Array, bool]:
    """Each floor's height above the lowest, and whether the sensors' z count from that floor, not from their own."""
    heights = _sensor_heights(parameters, list(floors))
    known = np.flatnonzero(np.isfinite(heights))
    rise = np.diff(heights[known]) / np.diff(known)
    absolute = bool(len(rise) and np.median(rise) > STOREY / 2)
    return np.arange(len(floors), dtype=float) * (float(np.median(rise)) if absolute else STOREY), absolute


def _sensor_heights(parameters: Parameters, names: list[str]) -> Array:
    """The median z of the sensors on each of these floors; NaN for one that has none."""
    floors, z = np.array(parameters.sensors.floor), np.array(parameters.sensors.z)
    if not len(floors) or len(z) != len(floors):
        return np.full(len(names), np.nan)
    return np.array([np.median(z[floors == name]) if name in floors else np.nan for name in names])
