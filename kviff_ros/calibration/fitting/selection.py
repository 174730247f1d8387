"""Grows the law from its plainest form, keeping each addition only if it predicts held-out stretches better."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from kviff_ros.calibration.data.dataset import Dataset
from kviff_ros.calibration.fitting import residuals
from kviff_ros.calibration.fitting.law import LawFit, first_guess
from kviff_ros.calibration.fitting.sensor_model import FOLDS, CrossFit, SensorModel, stretch_folds

_HEIGHT = "targets.height"
_REFIT_STEPS = 4  # From the fit to the whole, that to four fifths is not far.


def choose_law(dataset: Dataset, held: Mapping[str, float]) -> CrossFit:
    """Fit the law, with the values in `held` as given. A noise floor in dB and a height have to earn their place."""
    reach = float(np.sqrt(np.median(dataset.squared_ranges[dataset.present]))) or 1.0
    low, high = dataset.origins[:, 2].min(), dataset.origins[:, 2].max()
    level = {_HEIGHT: float(dataset.origins[:, 2].mean()), **held}

    def fit(fixed: Mapping[str, float], height: float, floored: bool) -> CrossFit:
        exponent, offset = fixed.get("signal.exponent", 2.0), fixed.get("signal.offset", 0.02 * reach)
        start = first_guess(dataset, exponent, offset, height, reach)
        fitter = LawFit(start if floored else replace(start, backgrounds=0 * start.backgrounds), dataset, fixed)
        whole, folds = fitter.solve(dataset), stretch_folds(dataset)
        without = [SensorModel(fitter.solve(dataset.take(folds != fold), whole, _REFIT_STEPS)) for fold in range(FOLDS)]
        return CrossFit(dataset, SensorModel(whole), without, folds)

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
