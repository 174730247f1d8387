"""What an experiment consists of."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from kviff_ros.core.readings import Array, Readings
from kviff_ros.core.truth import Truth
from kviff_ros.io.formats.floor_map import write_floor_map
from kviff_ros.io.formats.rooms import write_rooms
from kviff_ros.models.floor_plan import FloorPlan
from kviff_ros.models.rooms import Room
from kviff_ros.parameters.parameters import Parameters


@dataclass(frozen=True, eq=False)
class Run:
    """One simulated run of T frames.

    Attributes:
        parameters: All that a filter is told, with the sensor layout inline.
        readings: T frames with ids and positions. Whole ones are `motion.period` apart, and start at that time.
        states: (T, d) true states, target after target; NaN while a target is absent. Empty if frames are not whole.
        truth: The targets' true paths. A scenario without targets has one: the state's first two dimensions.
        plan, rooms: The site, which a filter may know too.
    """

    parameters: Parameters
    readings: Sequence[Readings]
    states: Array
    truth: Truth
    plan: FloorPlan | None = None
    rooms: Sequence[Room] = ()

    def write_site(self, folder: Path) -> dict[str, str]:
        """Write any plan and rooms, and return the parameters that name them from that folder."""
        names: dict[str, str] = {}
        if self.plan is not None:
            write_floor_map(self.plan, folder / names.setdefault("floor.map", "floor.yaml"))
        if self.rooms:
            write_rooms(self.rooms, folder / names.setdefault("floor.rooms", "rooms.geojson"))
        return names


@dataclass(frozen=True)
class Scenario:
    """A named experiment.

    Attributes:
        draw: Makes a run of some frames from a random stream.
        steps: The frames in a run, as published.
        runs: The runs that `kviff compare` makes unless told otherwise.
        score: The headline error: "l2", "omat", "gospa", or "distance" for tags, which are matched by name.
        average: How the runs' errors are combined: "median" or "mean".
        view: x_min, y_min, x_max, y_max of a picture that holds a typical run.
        unit: The unit of length, if there is one.
        baselines: The comparison's columns that only some scenarios have.
    """

    name: str
    summary: str
    draw: Callable[[np.random.Generator, int], Run]
    steps: int
    view: tuple[float, float, float, float]
    runs: int = 10
    score: str = "l2"
    average: str = "median"
    unit: str = ""
    baselines: tuple[str, ...] = ()

    def simulate(self, seed: int, steps: int | None = None) -> Run:
        """The run of a seed. It comes from NumPy's generator, and so shares nothing with a filter's torch stream."""
        return self.draw(np.random.default_rng(seed), steps or self.steps)
