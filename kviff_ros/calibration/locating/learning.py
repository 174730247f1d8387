"""The law and the paths together, by stochastic expectation-maximisation (Celeux and Diebolt 1985)."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from kviff_ros.calibration.data.dataset import Dataset
from kviff_ros.calibration.fitting import residuals
from kviff_ros.calibration.fitting.law import Law, LawFit, first_guess
from kviff_ros.calibration.locating.grid import Cells
from kviff_ros.calibration.locating.paths import PathSampler
from kviff_ros.calibration.locating.steps import Steps, into_steps
from kviff_ros.core.readings import Array

ROUNDS = 60
_MOST_MEANS, _MOST_STEPS = 10_000, 1_200  # over all targets: more would only take longer
_BELOW = 0.2  # Of the sensors' spacing: how far below them targets are taken to be, since readings hardly tell.
_LEAST_WEIGHT = 0.15  # Vaguer paths leave errors that last longer still, and the weight would fall without end.
_LEAST_WEIGHT_SUMMED = 0.6  # Where the loudest readings decide, errors that last are mostly the fit's own.
_TRIAL_ROUNDS = 10
_CLEAR = 0.03  # in log-likelihood a mean reading


@dataclass(frozen=True, eq=False)
class Learnt:
    """The result.

    Attributes:
        law: The mean over the later rounds.
        steps, paths: The steps, and one (T, K, 2) draw of the paths over them.
        drawn: The readings used, beside that draw. Its errors are as large as the true paths' would be.
        expected: The same readings beside the mean paths.
        evidence: The log-likelihood of a step's mean reading.
    """

    law: Law
    steps: Steps
    paths: Array
    drawn: Dataset
    expected: Dataset
    evidence: float


def learn(
    dataset: Dataset,
    cells: Cells,
    count: int,
    held: Mapping[str, float],
    tick: Callable[[], None],
    rounds: int = ROUNDS,
) -> Learnt:
    """For `count` targets at a time, with the values of the law's shape in `held` as given."""
    steps, dataset, step_of = into_steps(dataset, _MOST_MEANS // count, _MOST_STEPS // count)
    sampler = PathSampler(steps, cells, count)
    means = steps.at(sampler.paths)
    reach = float(np.sqrt(np.median(means.squared_ranges)))
    level = means.origins[:, 2]  # Sensors without heights are taken to be in the targets' plane.
    held = {"targets.height": float(level.mean() - _BELOW * means.spacing) if level.any() else 0.0, **held}
    exponent, offset = held.get("signal.exponent", 2.0), held.get("signal.offset", 0.05 * reach)
    law = first_guess(means, exponent, offset, held["targets.height"], reach)
    fitter = LawFit(law, means, held)
    noise, weight = residuals.spread(means, residuals.errors(means, law.amplitudes(means))) / 2, 1.0
    least = _LEAST_WEIGHT if dataset.scale == "db" and count == 1 else _LEAST_WEIGHT_SUMMED
    history = []
    for _ in range(rounds):
        sampler.draw(law, noise, weight)
        sampler.polish(law, noise, weight)
        means = steps.at(sampler.paths)
        law = fitter.solve(means, law, 2)
        misses = residuals.errors(means, law.amplitudes(means))
        noise = residuals.spread(means, misses)
        weight = max(1 / residuals.memory(means, misses / noise[means.sensors]), least)
        history.append((law, sampler.paths.copy(), sampler.evidence / len(means)))
        tick()
    laws, paths, evidences = zip(*history[rounds // 2 :], strict=True)
    drawn, expected = (
        replace(dataset, targets=steps.along(at, dataset.times, step_of)) for at in (sampler.paths, np.mean(paths, 0))
    )
    return Learnt(fitter.mean(list(laws)), steps, sampler.paths, drawn, expected, float(np.mean(evidences)))


def better_negated(dataset: Dataset, cells: Cells, count: int) -> bool:
    """Whether the readings make clearly more sense with the other sign."""
    kept, negated = (
        learn(replace(dataset, values=sign * dataset.values), cells, count, {}, lambda: None, _TRIAL_ROUNDS).evidence
        for sign in (1, -1)
    )
    return negated > kept + _CLEAR
