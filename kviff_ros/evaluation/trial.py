"""One filter on one run of one scenario."""

import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from kviff_ros import scenarios
from kviff_ros.core.readings import Array
from kviff_ros.evaluation.kalman import KalmanFilter
from kviff_ros.evaluation.scores import gospa, omat
from kviff_ros.evaluation.yau_yau import YauYauFilter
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
    if column in _EXACT:
        exact, started = _EXACT[column](), time.process_time()
        states = [exact.step(readings.values) for readings in run.readings]
        seconds, found = time.process_time() - started, [{0: state[:2]} for state in states]
    else:
        tracker = Tracker(run.parameters.updated({"filter.seed": seed, **_CHANGES[column], **(changes or {})}))
        if scenario.score == "distance":
            return _tag_trial(tracker, run)
        states, found, started = [], [], time.process_time()
        for readings in run.readings:
            # A filter that is so lost that it rejects a whole frame is scored on what it last said.
            estimates = tracker.feed(readings)
            states.append(estimates[0].state if estimates else states[-1])
            found.append({target.id: target.position for target in estimates[0].targets} if estimates else found[-1])
        seconds = time.process_time() - started
    ids = sorted({number for frame in found for number in frame})
    positions = np.array([[frame.get(number, (np.nan, np.nan)) for number in ids] for frame in found])
    positions = positions.reshape(len(found), len(ids), 2)
    return Trial(_errors(scenario, run, states, positions), seconds / len(states), positions)


def _tag_trial(tracker: Tracker, run: Run) -> Trial:
    """A frame's error is the mean over the tags that it updated, each against the truth of its name."""
    if run.plan is not None:
        tracker.set_floor(run.plan)
    started = time.process_time()
    tables = [estimate.table for readings in run.readings for estimate in tracker.feed(readings) + tracker.flush()]
    seconds, truth = time.process_time() - started, true_positions(run)
    positions, times = np.full(truth.shape, np.nan), [readings.time for readings in run.readings]
    columns = {name: column for column, name in enumerate(run.truth)}
    for table in tables:
        for frame, name, position in zip(
            np.searchsorted(times, table.times), table.names or (), table.positions, strict=True
        ):
            if name in columns:  # A passer-by has no truth.
                positions[frame, columns[name]] = position
    errors = np.nanmean(np.linalg.norm(positions - truth, axis=2), axis=1)
    return Trial({"distance": errors}, seconds / len(times), positions)


def true_positions(run: Run) -> Array:
    """(T, K, 2), NaN where a target is absent."""
    times = np.array([readings.time for readings in run.readings])
    return np.stack([path.at(times) for path in run.truth.values()], axis=1)


def _errors(scenario: Scenario, run: Run, states: list[Array], positions: Array) -> dict[str, Array]:
    pairs = [
        [side[~np.isnan(side[:, 0])] for side in pair] for pair in zip(positions, true_positions(run), strict=True)
    ]
    if scenario.score == "gospa":
        return {"gospa": np.array([gospa(found, true, GOSPA_CUTOFF) for found, true in pairs])}
    errors = {"l2": np.linalg.norm(np.array(states) - run.states, axis=1)}
    if scenario.score == "omat":
        errors["omat"] = np.array([omat(found, true) for found, true in pairs])
    return errors
