"""Every filter on many runs of the scenarios, in parallel."""

import multiprocessing
import os
import signal
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from kviff_ros.core.readings import Array
from kviff_ros.evaluation.trial import Trial, columns_of, run_trial
from kviff_ros.scenarios.scenario import Scenario

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


@dataclass(frozen=True, eq=False)
class Comparison:
    """One scenario's trials by column, in order of seed."""

    scenario: Scenario
    seeds: range
    trials: dict[str, list[Trial]]

    def over_time(self, column: str) -> Array:
        """The (T,) headline error, combined over the runs."""
        return self._average([trial.errors[self.scenario.score] for trial in self.trials[column]])

    def summary(self) -> dict[str, Any]:
        """Plain data. A run's error is its mean over time; `value` combines the runs as the scenario says."""
        filters: dict[str, dict[str, Any]] = {}
        for column, trials in self.trials.items():
            filters[column] = {"ms_per_step": 1e3 * float(np.median([trial.seconds for trial in trials]))}
            for measure in trials[0].errors:
                runs = [float(trial.errors[measure].mean()) for trial in trials]
                quartiles = np.percentile(runs, [25, 75]).tolist()
                filters[column][measure] = {"value": float(self._average(runs)), "quartiles": quartiles, "runs": runs}
        how = {"score": self.scenario.score, "average": self.scenario.average}
        return {**how, "seeds": list(self.seeds), "filters": filters}

    def _average(self, values: Sequence[Any]) -> Array:
        return np.mean(values, axis=0) if self.scenario.average == "mean" else np.median(values, axis=0)


def compare(plan: Sequence[tuple[Scenario, range]], jobs: int, tick: Callable[[], Any]) -> Iterator[Comparison]:
    """Yield each scenario's comparison over its seeds as it completes, and call `tick` after every trial."""
    work = [
        (scenario.name, column, seed) for scenario, seeds in plan for column in columns_of(scenario) for seed in seeds
    ]
    before = dict(os.environ)
    os.environ.update(_ONE_THREAD)  # Read by the workers as they start: a core each.
    try:
        # Forking a process that has loaded torch can deadlock its thread pools. Ctrl-C is the parent's to handle.
        ignore_interrupts = (signal.SIGINT, signal.SIG_IGN)
        pool = multiprocessing.get_context("spawn").Pool(min(jobs, len(work)), signal.signal, ignore_interrupts)
    finally:
        os.environ.clear()
        os.environ.update(before)
    with pool:
        results = iter([pool.apply_async(run_trial, job) for job in work])
        for scenario, seeds in plan:
            trials: dict[str, list[Trial]] = {column: [] for column in columns_of(scenario)}
            for column in trials:
                for _ in seeds:
                    trials[column].append(next(results).get())
                    tick()
            yield Comparison(scenario, seeds, trials)
