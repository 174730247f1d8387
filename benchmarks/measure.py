"""What the speed benchmarks share: timing, and running a filter over simulated runs."""

import time
from collections.abc import Callable

import numpy as np

from kviff_ros import Tracker
from kviff_ros.evaluation.scores import omat
from kviff_ros.scenarios.scenario import Run


def side_by_side(functions: dict[str, Callable], rounds: int) -> dict[str, float]:
    """Median seconds of each. They take turns, so that a slow spell of the machine hits all alike."""
    seconds = {name: [] for name in functions}
    for _ in range(rounds + 1):
        for name, function in functions.items():
            started = time.perf_counter()
            function()
            seconds[name].append(time.perf_counter() - started)
    return {name: float(np.median(times[1:])) for name, times in seconds.items()}


def kviff(run: Run, seed: int, plan=None, **changes) -> Callable:
    """A step of the whole tracker: readings in, the mean state out. `a__b` sets the parameter a.b."""
    values = {name.replace("__", "."): value for name, value in changes.items()}
    tracker = Tracker(run.parameters.updated({"filter.device": "cpu", "filter.seed": seed, **values}))
    if plan is not None:
        tracker.set_floor(plan)
    return lambda readings: tracker.feed(readings)[0].state


def follow(step: Callable, run: Run) -> tuple[float, float]:
    """The mean OMAT over a run, and the mean seconds of a step."""
    started = time.perf_counter()
    states = [step(readings) for readings in run.readings]
    seconds = (time.perf_counter() - started) / len(states)
    errors = [omat(found.reshape(-1, 2), true.reshape(-1, 2)) for found, true in zip(states, run.states, strict=True)]
    return float(np.mean(errors)), seconds


def medians(makers: dict[str, Callable], runs: list[Run]) -> dict[str, np.ndarray]:
    """`follow`'s median over the runs, for each function that makes a step from a run and a seed."""
    results = [[follow(make(run, seed), run) for make in makers.values()] for seed, run in enumerate(runs)]
    return dict(zip(makers, np.median(results, axis=0), strict=True))
