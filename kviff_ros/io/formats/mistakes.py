"""The mistakes in a layout or a plan that show without any reading."""

from collections.abc import Sequence

import numpy as np

from kviff_ros.core.area import Area
from kviff_ros.core.faults import Faults
from kviff_ros.core.readings import Array, Mask
from kviff_ros.models.floor_plan import FloorPlan
from kviff_ros.parameters.parameters import Parameters

_UNITS = {"centimetres": 100, "millimetres": 1000}
_FOOT = 0.3048
_FAR = 25  # times the usual distance of a sensor from the middle of all
_TALL = 50.0  # Metres above the targets. Masts are lower, and heights in centimetres are higher.
_NARROW = 0.03  # The width of a line of sensors, as a share of its length.
_SLACK = 0.15  # The share of the sensors' span by which they may lie beyond a plan, as on outer walls.
_WALL = 0.5  # Metres. Free space that is thinner than this on average is a drawing of walls.


def far_sensors(ids: Sequence[str], places: Array) -> tuple[str, str]:
    """What to say of the few of (n, 2) places that are far from all others, and the unit that would explain it."""
    distinct = np.unique(places, axis=0)
    if len(distinct) < 4:
        return "", ""
    centre = np.median(distinct, axis=0)
    far = np.hypot(*(places - centre).T) > _FAR * np.median(np.hypot(*(distinct - centre).T))
    if not 0 < far.sum() <= len(places) / 4:
        return "", ""
    site = Area.around(places[~far])
    unit = next((name for name, size in _UNITS.items() if not _beyond(site, places[far] / size).any()), "")
    x, y = places[far][0]
    message = f"the sensor {_names(ids, far)} is at {x:g}, {y:g}, far from all the others"
    return message + (f"; is it typed in {unit}? All lengths need one unit" if unit else ""), unit


def check_layout(parameters: Parameters, faults: Faults) -> None:
    """Report sensors that are far off, too high, or all in one line."""
    sensors = parameters.sensors
    ids, places = sensors.names, sensors.places
    if len(np.unique(places, axis=0)) < 3 or parameters.state_model:
        return
    if message := far_sensors(ids, places)[0]:
        faults.report("far sensor", message)
        return
    centred = np.unique(places, axis=0) - places.mean(axis=0)
    along, across = np.linalg.svd(centred, full_matrices=False)[2] @ centred.T
    # Two buildings far apart are narrow too, but not beside the steps between their sensors.
    if across.std() < min(_NARROW * along.std(), np.median(np.diff(np.sort(along))) / 4):
        message = "the sensors stand in a line, so the readings cannot tell which side of it a target is on"
        faults.report("sensors in a line", f"{message}; move one aside, or keep to one side with `area` or a plan")
    heights = np.array(sensors.z) - parameters.targets.height
    tallest = max(_TALL + 5 * len(set(sensors.floor)), float(np.hypot(*np.ptp(places, axis=0))))
    if (high := heights > tallest).any():
        height = float(np.median(heights[high]))
        whose = "the column z" if high.mean() > 0.5 else f"the z of {_names(ids, high)}"
        unit = "centimetres" if height < 100 * tallest / 8 else "millimetres"
        message = f"{whose} is {height:g} above the targets, more than the site is wide; is it in {unit}?"
        faults.report("sensor too high", f"{message} If it is above sea level, set targets.height", int(high.sum()))


def plan_fits(plan: FloorPlan, name: str, ids: Sequence[str], places: Array, faults: Faults) -> bool:
    """Whether a plan can be that of the sensors at (n, 2) places. Why not, and any doubt, is reported.

    Sensors hang on walls and stand on furniture, so it is no evidence that they are in occupied cells.
    """
    if len(np.unique(places, axis=0)) < 3:
        return True
    free = plan.free_bounds
    span = Area(places.min(axis=0), places.max(axis=0))
    slack = _SLACK * span.diagonal
    outside = _beyond(free, places) > slack / 2
    sizes = f"its free space spans {_corners(free)}, and the sensors {_corners(span)}"
    in_feet = (np.array([free.low, free.high]) - plan.origin[:2]) * _FOOT + plan.origin[:2]
    problem = ""
    if outside.mean() > 1 / 4 and np.hypot(*(free.centre - span.centre)) > slack:
        problem = f"{sizes}, which leaves {_names(ids, outside)} outside it; check its resolution and origin"
    elif np.abs(in_feet - [span.low, span.high]).max() < slack:
        problem = f"{sizes}; is its resolution in feet?"
    elif _is_inverted(plan, span.diagonal):
        problem = "its walls and obstacles are free and the space between them is not; is `negate` the wrong way round?"
    elif outside.any():
        faults.report("sensor outside the plan", f"{name} leaves out {_names(ids, outside)}", int(outside.sum()))
    elif free.size.min() > 3 * span.size.max():
        faults.report("plan too large", f"{name} may not fit the sensors: {sizes}; check its resolution")
    if problem:
        faults.report("plan does not fit", f"the plan {name} does not fit the sensors, and is not used: {problem}")
    return not problem


def _is_inverted(plan: FloorPlan, span: float) -> bool:
    """Whether most is occupied, and what is free is either thin lines or an outline with islands in it."""
    free = plan.free
    if (plan.cells >= 0).sum() < 2 * free.sum():
        return False
    edges = (free[1:] != free[:-1]).sum() + (free[:, 1:] != free[:, :-1]).sum()
    if 2 * free.sum() * plan.resolution < edges * min(_WALL, span / 30):
        return True
    if np.concatenate([free[0], free[-1], free[:, 0], free[:, -1]]).mean() < 0.5:
        return False
    from scipy import ndimage

    return bool(np.bincount(ndimage.label(free)[0][free]).max() < 0.75 * free.sum())


def _beyond(area: Area, places: Array) -> Array:
    """How far each of (n, 2) places is from an area."""
    return np.hypot(*(places - places.clip(area.low, area.high)).T)


def _corners(area: Area) -> str:
    return f"({area.low[0]:.1f}, {area.low[1]:.1f}) to ({area.high[0]:.1f}, {area.high[1]:.1f})"


def _names(ids: Sequence[str], chosen: Mask) -> str:
    return f"{', '.join(np.array(ids)[chosen]):.300}"
