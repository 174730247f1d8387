"""The law and the paths together, by stochastic expectation-maximisation (Celeux and Diebolt 1985)."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from kviff_ros.calibration.data.dataset import Dataset
from kviff_ros.calibration.fitting import residuals
from kviff_ros.calibration.fitting.law import Law, LawFit, first_guess
from kviff_ros.calibration.locating.grid import Cells
from kviff_ros.calibration.locating.paths import PathSampler
from kviff_ros.calibration.locating.steps import into_steps

ROUNDS = 60
_MOST_MEANS, _MOST_STEPS = 12_000, 1_500  # over all targets: more would only take longer

O = dict(h=0.2, floor=1, w=1.0, least=0.15, polish=1, exp=2.0, freeh=0, freeo=1)


@dataclass(frozen=True, eq=False)
class Learnt:
    """Attributes:
    law: The mean over the later rounds.
    drawn: The readings used, beside one draw of the paths. Its errors are as large as the true paths' would be.
    expected: The same readings beside the mean paths.
    """

    law: Law
    drawn: Dataset
    expected: Dataset
    info: object = None


def learn(dataset: Dataset, cells: Cells, count: int, held: Mapping[str, float], tick: Callable[[], None]) -> Learnt:
    steps, dataset, step_of = into_steps(dataset, _MOST_MEANS // count, _MOST_STEPS // count)
    sampler = PathSampler(steps, cells, count)
    means = steps.at(sampler.paths)
    reach = float(np.sqrt(np.median(means.squared_ranges)))
    z = float(means.origins[:, 2].mean())
    height = held.get("targets.height", z - O["h"] * means.spacing)
    law = first_guess(
        means, held.get("signal.exponent", O["exp"]), held.get("signal.offset", 0.02 * reach), height, reach
    )
    if not O["floor"]:
        law = replace(law, backgrounds=0 * law.backgrounds)
    fitter = LawFit(
        law,
        means,
        {**({} if O["freeh"] else {"targets.height": height}), **({} if O["freeo"] else {"signal.offset": 0}), **held},
    )
    noise, weight = residuals.spread(means, residuals.errors(means, law.amplitudes(means))) / 2, 1.0
    laws, paths, ev = [], [], []
    for _ in range(ROUNDS):
        sampler.draw(law, noise, weight)
        if O["polish"]:
            sampler.polish(law, noise, weight)
        means = steps.at(sampler.paths)
        law = fitter.solve(means, law, 2)
        misses = residuals.errors(means, law.amplitudes(means))
        noise = residuals.spread(means, misses)
        weight = max(residuals.memory(means, misses / noise[means.sensors]) ** -O["w"], O["least"])
        laws.append(law)
        paths.append(sampler.paths.copy())
        ev.append(sampler.evidence)
        tick()
    later = slice(ROUNDS // 2, None)
    mean = replace(dataset, targets=np.mean(paths[later], axis=0)[step_of])
    return Learnt(
        fitter.mean(laws[later]),
        replace(dataset, targets=sampler.paths[step_of]),
        mean,
        (
            steps.length,
            len(steps),
            round(weight, 2),
            round(sampler.walk.spread, 2),
            round(np.mean(ev[later]) / len(means), 3),
            [round(l.exponent, 2) for l in laws[::6]],
        ),
    )
