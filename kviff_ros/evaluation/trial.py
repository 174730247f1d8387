"""One filter on one run of one scenario."""

import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from kviff_ros import scenarios
from kviff_ros.core.readings import Array
from kviff_ros.evaluation.baselines import KalmanFilter, YauYauFilter
from kviff_ros.evaluation.scores import gospa, omat
from kviff_ros.scenarios.scenario import Run, Scenario
from kviff_ros.tracking.tracker import Tracker

GOSPA_CUTOFF = 1.0
_EXACT: dict[str, type[KalmanFilter | YauYauFilter]] = {"kalman": KalmanFilter, "yau_yau": YauYauFilter}
_CHANGES: dict[str, dict[str, Any]] = {
    "pf_student_t": {"filter.method": "pf", "sensors.tails": "student_t"},
    "pf": {"filter.method": "pf"},
    "pf_adaptive": {"filter.method": "pf", "sensors.tails": "adaptive"},
    "enkf": {"filter.method": "enkf"},
    "kviff_paper": {"filter.method": "kviff_paper"},
    "kviff_no_flow": {"filter.flow_steps": 0},
    "kviff": {},
}
COLUMNS = (*_EXACT, *_CHANGES)


def columns_of(scenario: Scenario) -> list[str]:
    unusual = [*_EXACT, "pf_student_t"]
    if scenario.score == "distance":
        unusual += ["pf_adaptive", "kviff_paper"]
    return [name for name in COLUMNS if name in scenario.baselines or name not in unusual]


@dataclass(frozen=True, eq=False)
class Trial:
    """(T,) errors by measure, the seconds of a step, and the (T, K, 2) estimated positions, NaN where absent."""

    errors: dict[str, Array]
    seconds: float
    positions: Array


def run_trial(name: str, column: str, seed: int, changes: dict[str, Any] | None = None) -> Trial:
    """The filter gets the run's parameters, floor plan and readings, and nothing else of it."""
    scenario = scenarios.SCENARIOS[name]
    run = scenario.simulate(seed)
    started = time.process_time()
    if column in _EXACT:
        exact = _EXACT[column]()
        states = [exact.step(readings.values) for readings in run.readings]
        positions = np.array(states)[:, None, :2]
    else:
        tracker = Tracker(run.parameters.updated({"filter.seed": seed, **_CHANGES[column], **(changes or {})}))
        if run.plan is not None:
            tracker.set_floor(run.plan)
        started = time.process_time()
        states, positions, _ = follow(tracker, run)
    seconds = (time.process_time() - started) / len(run.readings)
    return Trial(_errors(scenario, run, states, positions), seconds, positions)


def follow(tracker: Tracker, run: Run) -> tuple[list[Array], Array, Array]:
    """Each frame's state, the (T, K, 2) positions, and the (T,) seconds that the frames took.

    Summed targets are in order of id. Tags are in the truth's order, and have a position in the frames that heard them.
    """
    states: list[Array] = []
    found: list[dict[int | str, Array]] = []
    stamps = [time.perf_counter()]
    for readings in run.readings:
        estimates = tracker.feed(readings) + tracker.flush()
        frame = {target.name or target.id: target.position for estimate in estimates for target in estimate.targets}
        # A filter that is so lost that it rejects a whole frame is scored on what it last said.
        states += [estimates[-1].state] if estimates else states[-1:]
        found.append(frame if estimates or not found else found[-1])
        stamps.append(time.perf_counter())
    keys = list(run.truth) if tracker.tagged else sorted({key for frame in found for key in frame})
    positions = np.array([[frame.get(key, (np.nan, np.nan)) for key in keys] for frame in found])
    return states, positions.reshape(len(found), len(keys), 2), np.diff(stamps)


def true_positions(run: Run) -> Array:
    """(T, K, 2), NaN where a target is absent."""
    times = np.array([readings.time for readings in run.readings])
    return np.stack([path.at(times) for path in run.truth.values()], axis=1)


def _errors(scenario: Scenario, run: Run, states: list[Array], positions: Array) -> dict[str, Array]:
    truth = true_positions(run)
    if scenario.score == "distance":  # Once a second, since the frames of two runs need not come at the same times.
        heard = np.isfinite(positions).any(axis=(1, 2))
        times = np.array([readings.time for readings in run.readings])[heard]
        distances = np.nanmean(np.linalg.norm(positions - truth, axis=2)[heard], axis=1)
        return {"distance": np.interp(np.arange(scenario.steps) + 1, times, distances)}
    pairs = [[side[~np.isnan(side[:, 0])] for side in pair] for pair in zip(positions, truth, strict=True)]
    if scenario.score == "gospa":
        return {"gospa": np.array([gospa(found, true, GOSPA_CUTOFF) for found, true in pairs])}
    errors = {"l2": np.linalg.norm(np.array(states) - run.states, axis=1)}
    if scenario.score == "omat":
        errors["omat"] = np.array([omat(found, true) for found, true in pairs])
    return errors
