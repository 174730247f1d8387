"""What an experiment consists of, and how simulated states and readings become a run."""

import pathlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from kviff_ros.core.readings import Array, Readings
from kviff_ros.core.truth import Path, Truth
from kviff_ros.io.formats.floor_map import write_floor_map
from kviff_ros.io.formats.rooms import write_rooms
from kviff_ros.models.floor_plan import FloorPlan
from kviff_ros.models.rooms import Room
from kviff_ros.models.signal_law import SignalLaw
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

    def write_site(self, folder: pathlib.Path) -> dict[str, str]:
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


def trajectory(start: Array, step: Callable[[Array], Array], steps: int) -> Array:
    """The (steps, ...) states that follow `start`."""
    states = [start]
    for _ in range(steps):
        states.append(step(states[-1]))
    return np.array(states[1:])


def grid(coordinates: Array) -> Array:
    """(n², 2) sensors, row after row."""
    return np.array([(x, y) for y in coordinates for x in coordinates], dtype=np.float64)


def amplitudes(targets: Array, sensors: Array) -> Array:
    """The (T, m) noise-free readings Σ 10 / (r + 0.1) of (T, K, 2) targets; a NaN target is absent."""
    return np.nansum(SignalLaw(1.0, 0.1).received(10, np.linalg.norm(targets[:, :, None] - sensors, axis=3)), axis=1)


def target_run(told: Mapping[str, Any], sensors: Array, targets: Array, values: Array) -> Run:
    """A run of (T, K, s) targets, whose first two numbers are x and y, and (T, m) readings of (m, 2) sensors."""
    ids = tuple(map(str, range(len(sensors))))
    parameters = Parameters({**told, "sensors.ids": ids, "sensors.x": sensors[:, 0], "sensors.y": sensors[:, 1]})
    # Whole nanoseconds, so that a ROS stamp gives the same number back.
    times = np.array([round(k * parameters.motion.period, 9) for k in range(1, len(values) + 1)])
    positions = np.column_stack([sensors, np.zeros(len(sensors))])
    readings = [Readings(float(time), frame, ids, positions) for time, frame in zip(times, values, strict=True)]
    present = ~np.isnan(targets[:, :, 0]).T
    truth = {str(k): Path(times[there], targets[there, k, :2]) for k, there in enumerate(present) if there.any()}
    return Run(parameters, readings, targets.reshape(len(targets), -1), truth)


def state_run(told: Mapping[str, Any], states: Array, values: Array) -> Run:
    """A run of (T, d) states and (T, m) readings. The channels have no places, so they are lined up along x."""
    line = np.column_stack([np.arange(values.shape[1], dtype=np.float64), np.zeros(values.shape[1])])
    return target_run(told, line, states[:, None], values)
