"""The part of the errors that belongs to the place: `sensors.fading`."""

from typing import Any

import numpy as np

from kviff_ros.calibration.data.dataset import Dataset
from kviff_ros.calibration.fitting.sensor_model import CrossFit

USUAL_SHARE = 0.4  # of a radio link's error variance, indoors and out
USUAL_DISTANCE = 1 / 6  # of the sensors' spacing
PARTICLES = 2000  # A sharp map gives the posterior many peaks.
_LAGS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)  # readings of one sensor
_DISTANCES = np.geomspace(1 / 100, 1.5, 40)  # of the sensors' spacing
_LEAST_SHARE, _MOST_SHARE = 0.05, 0.95


def values(fit: CrossFit, smooth: Dataset | None = None) -> dict[str, Any]:
    """As parameters. With them a single target goes to the tag estimator, in which particles cost little."""
    found = fading(fit, smooth)
    return {"sensors.fading": found, "filter.particles": PARTICLES} if found else {}


def fading(fit: CrossFit, smooth: Dataset | None = None) -> list[float]:
    """The share and the distance of the curve share · exp(−moved / distance), or nothing if errors are independent.

    The curve is fitted to the products of each sensor's held-out errors, a few readings apart. Where the targets only
    stand still, those give the share, and the distance is the usual one. `smooth` has better positions to measure the
    distances by, if the fit's are random draws.
    """
    dataset, order = smooth or fit.dataset, np.concatenate(fit.dataset.rows)
    own, z = dataset.take(order), np.array([one.standardised[order] for one in (fit, fit.by_place or fit)]).clip(-3, 3)
    z /= np.sqrt(np.mean(z**2)) or 1.0
    links = np.nan_to_num(own.targets - own.origins[:, None, :2]) / dataset.spacing
    products, moved = [np.empty(0)], [np.empty(0)]
    for lag in _LAGS:
        same = (own.sensors[lag:] == own.sensors[:-lag]) & (own.tags[lag:] == own.tags[:-lag])
        products.append((z[:, lag:] * z[:, :-lag]).mean(axis=0)[same])
        moved.append(np.linalg.norm(links[lag:] - links[:-lag], axis=2).max(axis=1)[same])
    bins = np.searchsorted(_DISTANCES, np.concatenate(moved))
    counts = np.bincount(bins)
    if not counts.any():
        return []
    correlations, apart = (np.bincount(bins, np.concatenate(part)) / counts.clip(1) for part in (products, moved))
    near = counts[apart < USUAL_DISTANCE] @ (apart[apart < USUAL_DISTANCE] > _DISTANCES[0])
    distances = _DISTANCES if near > 0.02 * counts.sum() else np.array([USUAL_DISTANCE])
    curves = np.exp(-apart / distances[:, None])
    shares = ((curves * counts) @ correlations / (curves**2 @ counts + len(own) / 20)).clip(0, _MOST_SHARE)
    best = ((shares[:, None] * curves - correlations) ** 2 @ counts).argmin()
    if shares[best] < _LEAST_SHARE:
        return []
    return [round(float(shares[best]), 2), float(f"{distances[best] * dataset.spacing:.2g}")]
