"""Grows the sensor model from the plain law, keeping each addition only if it predicts held-out stretches better."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cache

import numpy as np

from kviff_ros.calibration.data.dataset import Dataset
from kviff_ros.calibration.fitting import residuals
from kviff_ros.calibration.fitting.kriging import Grid, Kriging
from kviff_ros.calibration.fitting.law import LawFit, first_guess
from kviff_ros.calibration.fitting.search import descend
from kviff_ros.calibration.fitting.sensor_model import FOLDS, CrossFit, GainMap, SensorModel, folds_of
from kviff_ros.core.readings import Array

_HEIGHT = "targets.height"
_FEWEST_PLACES = 4  # With fewer, no held-out place could show that a map helps.
_LENGTHS = (2.5, 5.0, 10.0, 20.0)  # in cells of the grid
_DEPTHS = (0.4, 0.9, 1.7, 2.8, 4.2, 6.0, 8.5)  # dB
_ALIKE = 0.005  # in log-likelihood a reading, which is half a percent of the error
_DOUBT_COSTS = (0.0, 0.15, 0.3, 0.6, 1.2, 2.5, 5.0)  # variance that an unknown map adds, in units of the noise's


def choose_law(dataset: Dataset, held: Mapping[str, float]) -> CrossFit:
    """Fit the law, with the values in `held` as given. A noise floor in dB and a height have to earn their place."""
    reach = float(np.sqrt(np.median(dataset.squared_ranges[dataset.present]))) or 1.0
    low, high = dataset.origins[:, 2].min(), dataset.origins[:, 2].max()
    level = {_HEIGHT: float(dataset.origins[:, 2].mean()), **held}

    def fit(fixed: Mapping[str, float], height: float, floored: bool) -> CrossFit:
        exponent, offset = fixed.get("signal.exponent", 2.0), fixed.get("signal.offset", 0.02 * reach)
        start = first_guess(dataset, exponent, offset, height, reach)
        fitter = LawFit(start if floored else replace(start, backgrounds=0 * start.backgrounds), dataset, fixed)
        whole, folds = fitter.solve(dataset), folds_of(dataset)
        without = [SensorModel(fitter.solve(dataset.take(folds != fold), whole)) for fold in range(FOLDS)]
        return CrossFit(dataset, SensorModel(whole), without)

    best, floored = fit(level, level[_HEIGHT], True), True
    if dataset.scale == "db" and not best.beats(bare := fit(level, level[_HEIGHT], False)):
        best, floored = bare, False
    if _HEIGHT not in held:
        # Level sensors cannot tell above from below. Those on the floor look up, and others down.
        sides = [high + 0.1 * reach, low - 0.1 * reach][:: -1 if low > 0 else 1]
        for height in sides if low < high else sides[:1]:
            raised = fit(held, height, floored)
            if abs(raised.whole.law.height - best.whole.law.height) > 1e-3 * reach and raised.beats(best):
                best = raised
    return best


def choose_map(plain: CrossFit) -> CrossFit:
    """Add the residual map that predicts best, or return `plain` if none clearly helps."""
    dataset, folds = plain.dataset, folds_of(plain.dataset)
    if dataset.variety < _FEWEST_PLACES:
        return plain
    grid = Grid.around(dataset.walk, len(dataset.ids))
    parts = [(dataset.take(folds != fold), model.law) for fold, model in enumerate(plain.without)]
    kriging = cache(lambda length: Kriging(grid, dataset.walk, _LENGTHS[length] * grid.spacing))

    def crossed(gains: list[Array], factors: list[Array]) -> CrossFit:
        without = [
            SensorModel(law, GainMap(grid, *maps)) for (_, law), *maps in zip(parts, gains, factors, strict=True)
        ]
        return replace(plain, without=without)

    @cache
    def mapped(length: int, depth: int) -> CrossFit:
        gains = [kriging(length).fit(part, law, plain.noise, _DEPTHS[depth]) for part, law in parts]
        return crossed(gains, [np.ones(len(grid.nodes))] * FOLDS)

    # Of maps that predict alike, the one of shortest reach says least about places that the walk never saw.
    length, depth = descend(lambda *at: mapped(*at).losses.mean(), (0, 3), (len(_LENGTHS), len(_DEPTHS)), _ALIKE)
    best = mapped(length, depth)
    if not best.beats(plain):
        return plain

    process, noise, depth_db = kriging(length), best.noise, _DEPTHS[depth]
    gains = [model.map.gain_db for model in best.without if model.map]
    doubts = [process.doubt(part, law, noise, depth_db) for part, law in parts]
    costs = _DOUBT_COSTS[: 1 if dataset.scale == "counts" else None]  # The noise of counts is fixed by their mean.
    trials = {cost: crossed(gains, [np.sqrt(1 + cost * doubt) for doubt in doubts]) for cost in costs}
    cost = min(trials, key=lambda cost: trials[cost].losses.sum())
    law = plain.whole.law
    factor = np.sqrt(1 + cost * process.doubt(dataset, law, noise, depth_db))
    whole = SensorModel(law, GainMap(grid, process.fit(dataset, law, plain.noise, depth_db), factor))
    return replace(trials[cost], whole=whole)


def strength_spread(fit: CrossFit, blocks: int = 20) -> float:
    """How far the logarithm of a target's strength varies, between the targets and from stretch to stretch."""
    dataset, model = fit.dataset, fit.whole
    amplitudes = model.law.amplitudes(dataset)
    weighted, slopes = residuals.linearised(dataset, amplitudes, fit.noise)
    slopes = slopes * (amplitudes - model.law.backgrounds[dataset.sensors])
    block = dataset.blocks(blocks)
    information = np.bincount(block, slopes**2)
    shifts = np.bincount(block, slopes * weighted)[information > 0] / information[information > 0]
    chance = residuals.memory(dataset, weighted) / information[information > 0]
    spread = np.sqrt(max(np.mean(shifts**2) - np.mean(chance), 0.0) + model.law.log_strengths.var())
    return float(spread.clip(max=10.0).round(2))
