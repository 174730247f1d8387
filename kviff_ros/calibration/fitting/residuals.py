"""How far readings are from what a model expects, on each of the three scales."""

import numpy as np
from scipy.special import xlogy

from kviff_ros.calibration.data.dataset import Dataset
from kviff_ros.core.readings import Array
from kviff_ros.models.signal_law import DB

WILD = 5.0  # standard deviations past which a reading says nothing about the model
_TINY = 1e-300


def on_scale(amplitudes: Array, scale: str) -> Array:
    return DB * np.log(amplitudes.clip(_TINY)) if scale == "db" else amplitudes


def errors(dataset: Dataset, amplitudes: Array) -> Array:
    """(n,) reading minus expectation. For counts it is the signed root of the deviance, whose spread is about 1."""
    difference = (dataset.values - on_scale(amplitudes, dataset.scale)).clip(-1e100, 1e100)
    if dataset.scale != "counts":
        return difference
    counts, means = dataset.values.clip(0, 1e100), amplitudes.clip(1e-100)
    return np.sign(difference) * np.sqrt(2 * (xlogy(counts, counts / means) - counts + means).clip(0))


def spread(dataset: Dataset, misses: Array) -> Array:
    """(S,) each sensor's noise from (n,) errors: their root mean square without the wild ones."""
    rough = dataset.quantiles(np.abs(misses), 0.8) / 1.2816  # That quantile of a half-normal.
    tame = np.abs(misses) <= WILD * rough[dataset.sensors]
    count = np.bincount(dataset.sensors[tame], minlength=len(rough))
    squares = np.bincount(dataset.sensors[tame], misses[tame] ** 2, len(rough))
    # A few readings can be fitted exactly, so they borrow from the other sensors.
    noise = np.sqrt(np.where(count >= 10, squares / count.clip(1), np.maximum(rough, np.median(rough)) ** 2))
    if dataset.scale == "counts":
        return noise.clip(1.0)
    # A sensor that never changes would otherwise be trusted without bound.
    least = 1e-6 * np.quantile(np.abs(dataset.values), 0.8) or 1e-12
    varies = dataset.quantiles(dataset.values, 0.9) > dataset.quantiles(dataset.values, 0.1)
    return np.where(varies, noise, np.maximum(noise, np.median(noise[varies]) if varies.any() else 0)).clip(least)


def losses(z: Array) -> Array:
    """The negative log-likelihood of standardised errors: a parabola that levels off around WILD."""
    return WILD**2 / 2 * np.arctan((z / WILD).clip(-1e6, 1e6) ** 2)


def linearised(dataset: Dataset, amplitudes: Array, noise: Array) -> tuple[Array, Array]:
    """The weighted least-squares problem whose solution lowers `losses`.

    Returns:
        (n,) weighted errors, and (n,) the factors that turn a change of amplitude into a change of those errors.
    """
    deviation = noise[dataset.sensors]
    misses = errors(dataset, amplitudes)
    weights = 1 / np.sqrt(1 + (misses / deviation / WILD).clip(-1e60, 1e60) ** 4) / deviation
    if dataset.scale == "counts":
        weights = weights / np.sqrt(amplitudes.clip(1e-3))
        misses = dataset.values.clip(0, 1e100) - amplitudes
    return weights * misses, weights * DB / amplitudes.clip(_TINY) if dataset.scale == "db" else weights


def memory(dataset: Dataset, z: Array) -> float:
    """How many successive readings of a sensor are worth one independent reading: 1 + 2 Σ autocorrelation."""
    order = np.concatenate(dataset.rows)
    z, sensors = z[order].clip(-3, 3), dataset.sensors[order]
    total, power = 1.0, float(z @ z)
    for lag in range(1, min(100, len(z) // len(dataset.ids) // 4)):
        correlation = float((z[lag:] * z[:-lag]) @ (sensors[lag:] == sensors[:-lag])) / max(power, _TINY)
        if correlation < 0.05:
            break
        total += 2 * correlation
    return total


def clearly_better(dataset: Dataset, gains: Array, blocks: int = 20) -> bool:
    """Whether (n,) gains in log-likelihood are positive beyond doubt, judged by how they vary between stretches."""
    sums = np.bincount(dataset.blocks(blocks), gains, blocks)
    return bool(sums.mean() > 2 * sums.std(ddof=1) / np.sqrt(blocks) and sums.sum() > 3)
