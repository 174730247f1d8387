"""Whether sensors report a running mean, and over how long, from the correlation of their readings' changes.

The noise of a raw reading comes with one change and goes with the next, so successive changes are opposed. Under a
running mean it goes a window later, and until then the changes share the signal's. Times here count in reports.
"""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import nnls
from scipy.signal import fftconvolve

from kviff_ros.calibration.data.dataset import Dataset, rounded
from kviff_ros.core.readings import Array, Index

_LAGS = 40  # And so the longest window that is found.
_FINER = 4  # Packets in the time of one report, for a model of the mean.
_RAW = -0.08  # Successive changes of raw readings have a correlation below this: from −0.16 to −0.6 on real sites.
_NOISELESS = 0.85  # Above this they have no noise for a mean to remove. Real means reach 0.6.
_ROUGH = (1, 3, 10, 100)  # The times over which a signal may fade,
_SMOOTH = (4, 16)  # and those over which it may bend as the target passes.
_SHARP = tuple(1.4 ** np.arange(11))  # Likewise for raw readings with next to no noise or fading, which are smooth too.
# What a mean, each factor of e in its window, and sharp readings must gain in χ². Real radios are never that sharp.
_MEAN_COST, _WINDOW_COST, _SHARP_COST = 8.0, 1.5, 21.0
_MISFIT = 0.02  # Of a correlation, however many readings there are.


def smoothing(dataset: Dataset) -> list[float]:
    """`sensors.smoothing`: the seconds over which the sensors average, as one value for all, or one each."""
    order, continues = dataset.links
    if np.count_nonzero(continues) < 100:
        return [0.0]
    gaps = np.diff(dataset.times[order], prepend=0)
    step = max(float(np.median(gaps[continues])), 1e-9)
    # Each link's last reading in each step, with a pause between links.
    slots = np.where(continues, gaps / step, _LAGS + 2).clip(max=_LAGS + 2).cumsum().round().astype(int)
    series, sensors = np.full(slots[-1] + 1, np.nan), np.zeros(slots[-1] + 1, np.intp)
    series[slots], sensors[slots] = dataset.scale.even(dataset.values[order]), dataset.sensors[order]
    changes, count = np.diff(series, prepend=np.nan), len(dataset.ids)
    if not np.isfinite(changes).any() or not (size := np.nanquantile(np.abs(changes), 0.9)):
        return [0.0]
    changes = (changes / size).clip(-2, 2)
    squares, numbers = _products(changes, sensors, count, 0)
    changes /= np.sqrt((squares + np.nanmean(changes**2)) / (numbers + 1))[sensors]

    sums, numbers = _products(changes, sensors, count, 1)
    averages = (sums + 100 * sums.sum() / max(numbers.sum(), 1)) / (numbers + 100) > _RAW
    if averages.mean() < 0.25:
        return [0.0]
    sums, numbers = np.array([_products(changes, sensors, count, lag) @ averages for lag in range(_LAGS)]).T
    window = rounded(step * _likeliest_window(sums / numbers.clip(1), numbers), 2)
    return [window] if averages.all() or not window else (window * averages).tolist()


def _products(changes: Array, sensors: Index, count: int, lag: int) -> Array:
    """(2, count) each sensor's sum of the products of changes that are `lag` apart, and their number."""
    products = changes[lag:] * changes[: len(changes) - lag]
    known = np.isfinite(products)
    return np.array([np.bincount(sensors[lag:][known], part, count) for part in (products[known], None)])


def _likeliest_window(correlations: Array, numbers: Array) -> float:
    """The window under which some mixture of signals best gives these correlations at lags from 0 on. 0 is raw."""
    if correlations[1] > _NOISELESS:
        return 0.0
    # The far lags show the target's route more than the receiver.
    weights = (1 / (numbers + 1e-9) + _MISFIT**2) ** -0.5 / (1 + np.arange(_LAGS) / 12)
    weights[0] = 2 / _MISFIT

    def misfit(window: float, bends: Sequence[float]) -> float:
        return float(nnls(_shapes(window, bends) * weights[:, None], correlations * weights, maxiter=1000)[1] ** 2)

    costs = {0.0: min(misfit(0.0, ()), misfit(0.0, _SHARP) + _SHARP_COST)}
    for window in np.arange(2, _LAGS - 1, 0.5).tolist():
        costs[window] = misfit(window, _SMOOTH) + _MEAN_COST + _WINDOW_COST * np.log(window)
    return min(costs, key=costs.__getitem__)


def _shapes(window: float, bends: Sequence[float]) -> Array:
    """(_LAGS, signals) the correlations of a running mean's changes: for white noise, fading, and smooth signals."""
    times = np.abs(np.arange(-2 * _LAGS * _FINER, 2 * _LAGS * _FINER + 1)) / _FINER
    covariances = [times == 0, *(np.exp(-times / time) for time in _ROUGH)]
    covariances += [np.exp(-np.square(times / time) / 2) for time in bends]
    # A mean convolves a covariance with a triangle. Reports that come early or late blur its width.
    widths = window + np.array([-0.5, 0, 0, 0.5]) * (window > 0)
    triangle = (1 - times / widths.clip(1 / _FINER)[:, None]).clip(0).sum(axis=0)
    of_means = fftconvolve(covariances, triangle[None], "same", axes=1)[:, len(times) // 2 - _FINER :: _FINER]
    of_changes = -np.diff(of_means[:, : _LAGS + 2], 2)
    return (of_changes / of_changes[:, :1]).T
