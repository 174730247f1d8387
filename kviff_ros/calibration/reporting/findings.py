"""How well each sensor fits, and what a user should know before trusting the calibration."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy.spatial import KDTree

from kviff_ros.calibration.data.dataset import Dataset
from kviff_ros.calibration.fitting.locating import Located
from kviff_ros.calibration.fitting.noise import WILD, Misses
from kviff_ros.core.errors import InputError
from kviff_ros.core.readings import Array
from kviff_ros.models.scale import SCALES

if TYPE_CHECKING:
    from kviff_ros.calibration.result import Calibration

FEWEST_PLACES = 8  # With fewer, a sensor's gain cannot be told from its distance to the targets.
MIRRORED = SCALES["db"]
_LEAST_EXPLAINED = 0.02
_LEAST_COVERED = 0.5


@dataclass(frozen=True)
class SensorFit:
    """One sensor on held-out visits.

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


def sensor_fits(misses: Misses) -> list[SensorFit]:
    dataset, fits = misses.dataset, []
    tame, levels = np.abs(misses.standardised) < WILD, dataset.scale.even(dataset.values)
    for name, rows, noise in zip(dataset.ids, dataset.rows, misses.noise, strict=True):
        own, explained = rows[tame[rows]], 0.0
        if len(own) and np.ptp(levels[own]):
            explained = max(1 - misses.gaps[own].var() / levels[own].var(), 0.0)
        fits.append(SensorFit(name, len(rows), len(rows) - len(own), float(noise), float(explained)))
    return fits


def mirrored(dataset: Dataset) -> Callable[[Array], Array] | None:
    """If the readings might be dBm without their sign, or distances, a function that would turn them into dB."""
    low, high = np.quantile(dataset.values, [0.01, 0.99])
    if dataset.scale.poisson or low <= 0 or high >= 1000:
        return None
    return np.negative if dataset.scale.censored and low > 15 else lambda values: -25 * np.log10(values.clip(low / 2))


def check_direction(as_read: Located, other_way: Located) -> None:
    """Raises InputError if the targets' places explain the `mirrored` readings clearly better."""

    def explained(located: Located) -> float:
        """The rank correlation between what the law predicts and what was read, within each sensor."""
        visits, signals = located.fit.visits, located.fit.predicted(located.draws)[0].sum(axis=2)
        pairs = [(signals[heard, k], visits.values[heard, k]) for k, heard in enumerate(visits.turns[0].T > 0)]
        ranks = np.hstack([np.argsort(np.argsort(pair)) / len(pair[0]) - 0.5 for pair in pairs if len(pair[0])])
        return float(12 * np.mean(ranks[0] * ranks[1]))

    if explained(other_way) > explained(as_read) + 0.05:
        raise InputError(
            "the readings rise with the distance to the target. If they are dBm logged without the minus sign: negate "
            "them. If they are distances: log the RSSI instead, or turn them back into levels"
        )


def warnings(calibration: "Calibration") -> list[str]:
    located, outcome = calibration.located, calibration.outcome
    if calibration.basis == "too little":
        return [
            f"too little to learn from: the targets were at about {located.places} of the {FEWEST_PLACES} or more "
            "different places that it takes, so the sensors are taken to be all alike; record a target that moves about"
        ]
    found = _of_sensors(sensor_fits(calibration.misses), located)
    if located.known.any():
        found += _of_walk(calibration.misses.dataset)
        if not len(outcome):
            found.append("the walk is too short to try the tracker on, so the ellipses may be too small")
        elif (held := outcome.held()) < 0.85:
            found.append(f"on held-out stretches the 95% ellipses held the truth in only {held:.0%} of updates")
    return found


def _of_sensors(fits: list[SensorFit], located: Located) -> list[str]:
    """A sensor that misses many turns logs only its lucky peaks, which follow no target. It is not judged."""
    dataset, (heard, missed) = located.fit.visits.dataset, located.fit.visits.turns
    silent, best = [fit.id for fit in fits if not fit.readings], max(fit.explained for fit in fits)
    judged = (heard.sum(axis=0) > missed.sum(axis=0)) & (located.known.any() or best > 0.5)
    deaf = [fit.id for fit, fair in zip(fits, judged, strict=True) if fair and fit.explained < _LEAST_EXPLAINED]
    found = [f"no usable readings from {_listed(silent)}; the other sensors' median values stand in"] if silent else []
    if best < _LEAST_EXPLAINED:
        found.append(
            "no sensor's readings follow the target; check --scale, and that readings and truth share one clock and "
            "one frame"
        )
    elif deaf and 3 * len(deaf) < len(fits):  # A misfit of many is the model's, not theirs.
        found.append(f"the readings of {_listed(deaf)} do not follow the target: dead, misplaced or out of range")
    if len(fits) - len(deaf) - len(silent) in (1, 2):
        found.append("fewer than three sensors follow the target, which leaves its position ambiguous")
    if dataset.scale.signed and np.quantile(dataset.values, 0.99) < 0:
        found.append("nearly all readings are negative; if they are decibels, use --scale db")
    if dataset.scale.censored and np.isin(dataset.values, np.arange(128, 256)).mean() > 0.99:
        found.append(
            "the readings look like dBm logged as an unsigned byte; subtract 256, or else these parameters suit only "
            "readings that are logged in the same way"
        )
    # Where the places are inferred, their own errors are in the scatter.
    if dataset.scale.poisson and located.known.any() and (excess := np.median([fit.error for fit in fits])) > 1.5:
        found.append(f"the counts scatter {excess:.1f} times as much as Poisson counts; --scale linear allows for that")
    return found


def _of_walk(dataset: Dataset) -> list[str]:
    """Warn if much of the sensors' field is far from the walk: more than an eighth of the field's diagonal."""
    points = np.concatenate([dataset.places[:, :2], dataset.walk])
    low, high = np.nanmin(points, axis=0), np.nanmax(points, axis=0)
    probes = low + (high - low) * (np.indices((30, 30)).reshape(2, -1).T + 0.5) / 30
    near = float(np.linalg.norm(high - low)) / 8
    covered = float(np.mean(KDTree(dataset.walk).query(probes)[0] <= near))
    if covered >= _LEAST_COVERED:
        return []
    return [f"the walk covers too little: it comes within {near:.3g} of only {covered:.0%} of the sensors' field"]


def _listed(names: list[str]) -> str:
    return ", ".join(names[:8]) + (f" and {len(names) - 8} more" if len(names) > 8 else "")
