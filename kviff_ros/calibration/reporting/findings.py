"""How well each sensor fits, and what a user should know before trusting the calibration."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from kviff_ros.calibration.data.dataset import Dataset
from kviff_ros.calibration.fitting import residuals
from kviff_ros.calibration.fitting.sensor_model import CrossFit
from kviff_ros.calibration.tuning.outcome import Outcome

FEWEST_PLACES = 15  # With fewer, a sensor's gain cannot be told from its distance to the targets.
LACKS_SIGN = (
    "the readings rise with the distance to the target; they look like dBm logged without the minus sign: negate them"
)
_LEAST_EXPLAINED = 0.02
_LEAST_COVERED = 0.5


@dataclass(frozen=True)
class SensorFit:
    """One sensor on held-out stretches.

    Attributes:
        readings: How many the fit had, of which `wild` were too far off to count.
        error: The spread of its errors on its own scale; for counts, as a multiple of Poisson noise.
        explained: The share of its readings' variance that the targets' positions explain.
    """

    id: str
    readings: int
    wild: int
    error: float
    explained: float


def sensor_fits(fit: CrossFit) -> list[SensorFit]:
    dataset, misses = fit.dataset, fit.misses
    tame = np.abs(misses) <= residuals.WILD * fit.noise[dataset.sensors]
    fits = []
    for name, rows, noise in zip(dataset.ids, dataset.rows, residuals.spread(dataset, misses), strict=True):
        own, explained = dataset.take(rows[tame[rows]]), 0.0
        if len(own) and np.ptp(own.values):
            level = own.values.mean()
            steady = residuals.errors(own, np.full(len(own), 10 ** (level / 10) if own.scale == "db" else level))
            explained = max(1 - (misses[rows[tame[rows]]] ** 2).sum() / (steady**2).sum(), 0.0)
        fits.append(SensorFit(name, len(rows), len(rows) - len(own), float(noise), float(explained)))
    return fits


def may_lack_sign(dataset: Dataset) -> bool:
    """Whether the readings would be usual dBm if they were negative."""
    low, high = np.quantile(dataset.values, [0.01, 0.99])
    return dataset.scale == "db" and low > 0 and high < 128


def rise_with_distance(dataset: Dataset) -> bool:
    distances = np.where(dataset.present, dataset.squared_ranges, np.inf).min(axis=1)
    farther, louder = (
        np.sign(column - dataset.quantiles(column, 0.5)[dataset.sensors]) for column in (distances, dataset.values)
    )
    return bool(np.mean(farther * louder) > 0.1)


def sensor_warnings(fits: list[SensorFit], dataset: Dataset) -> list[str]:
    silent = [fit.id for fit in fits if not fit.readings]
    deaf = [fit.id for fit in fits if fit.readings and fit.explained < _LEAST_EXPLAINED]
    found = [f"no usable readings from {_listed(silent)}; the other sensors' median values stand in"] if silent else []
    if len(deaf) + len(silent) == len(fits):
        found.append(
            "no sensor's readings follow the target; check --scale, and that readings and truth share one clock and "
            "one frame"
        )
    elif deaf:
        found.append(f"the readings of {_listed(deaf)} do not follow the target: dead, misplaced or out of range")
    if len(fits) - len(deaf) - len(silent) in (1, 2):
        found.append("fewer than three sensors follow the target, which leaves its position ambiguous")
    if dataset.scale == "linear" and np.quantile(dataset.values, 0.99) < 0:
        found.append("nearly all readings are negative; if they are decibels, use --scale db")
    if dataset.scale == "db" and np.isin(dataset.values, np.arange(128, 256)).mean() > 0.99:
        found.append(
            "the readings look like dBm logged as an unsigned byte; subtract 256, or else these parameters suit only "
            "readings that are logged in the same way"
        )
    if dataset.scale == "counts" and (excess := np.median([fit.error for fit in fits])) > 1.5:
        found.append(f"the counts scatter {excess:.1f} times as much as Poisson counts; --scale linear allows for that")
    return found


def walk_warnings(fit: CrossFit) -> list[str]:
    """Warn if much of the sensors' field is far from the walk: more than an eighth of the field's diagonal."""
    dataset = fit.dataset
    points = np.concatenate([dataset.places[:, :2], dataset.walk])
    low, high = np.nanmin(points, axis=0), np.nanmax(points, axis=0)
    probes = low + (high - low) * (np.indices((30, 30)).reshape(2, -1).T + 0.5) / 30
    near = float(np.linalg.norm(high - low)) / 8
    covered = float(np.mean(KDTree(dataset.walk).query(probes)[0] <= near))
    if covered >= _LEAST_COVERED:
        return []
    return [f"the walk covers too little: it comes within {near:.3g} of only {covered:.0%} of the sensors' field"]


def variety_warnings(dataset: Dataset) -> list[str]:
    """For paths that were inferred."""
    if dataset.variety >= FEWEST_PLACES:
        return []
    return [
        f"too little to learn from: the targets were at about {dataset.variety:.0f} of the {FEWEST_PLACES} or more "
        "different places that it takes, so the sensors are taken to be all alike; record a target that moves about"
    ]


def trial_warnings(outcome: Outcome) -> list[str]:
    if not outcome.updates:
        return ["the walk is too short to try the tracker on, so the ellipses may be too small"]
    if (held := outcome.held()) < 0.85:
        return [f"on held-out stretches the 95% ellipses held the truth in only {held:.0%} of updates"]
    return []


def _listed(names: list[str]) -> str:
    return ", ".join(names[:8]) + (f" and {len(names) - 8} more" if len(names) > 8 else "")
