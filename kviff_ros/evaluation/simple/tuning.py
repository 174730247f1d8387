"""A fair set-up for the simple methods: averaged over time, with every choice made on held-out calibration data."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np

from kviff_ros.core.area import Area
from kviff_ros.core.readings import Array
from kviff_ros.evaluation.simple.locators import Locator, Loudest, NearestNeighbours, Trilateration, WeightedCentroid
from kviff_ros.evaluation.simple.tracks import Baseline, Scans, averaged

_MEMORIES = (0, 1, 2, 4, 8, 16)  # scans; the ladder of time constants that is tried
_BLOCKS, _FOLDS = 10, 5  # Folds are long stretches, because neighbouring scans share their errors.
_MOST_SCANS = 800  # that judge a choice, or serve as fingerprints; more only take longer


def tuned(
    scans: Scans, truth: Array, trial: tuple[Scans, Array] | None = None, any_power: bool = False, smooth: bool = False
) -> dict[str, Baseline]:
    """Each method by name, fitted to one tag's scans and (T, 2) true places, with the settings of least mean error.

    Args:
        trial: Other scans and their truth, by which settings are judged in place of held-out stretches. Stops need
            one, because a tag that stands still is best averaged for ever.
        any_power: The tags to come may be louder or quieter than this one.
        smooth: The averages may look ahead.
    """
    judged, true = trial or (scans, truth)
    scored = np.flatnonzero(np.isfinite(true[:, 0]))
    known = np.isfinite(truth[:, 0])
    fold = np.arange(len(true)) * _BLOCKS // len(true) % (_FOLDS if trial is None else 1)
    parts = [known & (fold != one) for one in range(_FOLDS)] if trial is None else [known]
    ladder = float(np.median(np.diff(judged.times))) * np.array(_MEMORIES)
    levels = {memory: averaged(judged.times, judged.levels, memory, smooth) for memory in ladder.tolist()}

    def located(locators: Sequence[Locator], memory: float, rows: np.ndarray) -> Array:
        part = replace(judged, levels=levels[memory])
        places = np.empty((len(rows), 2))
        for one, locator in enumerate(locators):
            some = part.take(rows[fold[rows] == one])
            places[fold[rows] == one] = locator(some.levels, some.sensors)
        return places

    def error(places: Array, rows: np.ndarray) -> float:
        return float(np.nanmean(np.linalg.norm(places - true[rows], axis=1)))

    few, everything, best = scored[:: -(-len(scored) // _MOST_SCANS)], np.arange(len(true)), {}
    for name, family in _FAMILIES.items():
        choose: Callable[[np.ndarray], list[Locator]] = partial(_fitted, family, scans, truth, any_power)
        options = list(zip(*map(choose, parts), strict=True))
        tried = []
        for memory in levels:
            option = int(np.argmin([error(located(locators, memory, few), few) for locators in options]))
            places = located(options[option], memory, everything)
            for inertia in levels:
                tried.append(
                    (error(averaged(judged.times, places, inertia, smooth), everything), option, memory, inertia)
                )
        _, option, memory, inertia = min(tried)
        best[name] = Baseline(choose(known)[option], memory, inertia, smooth)
    return best


def _fitted(
    family: Callable[[Scans, Array, bool], Iterator[Locator]], scans: Scans, truth: Array, free: bool, rows: np.ndarray
) -> list[Locator]:
    return list(family(scans.take(rows), truth[rows], free))


def _law(scans: Scans, truth: Array) -> tuple[Array, float, float]:
    """(m,) gains, the slope and the height of level = gain − slope · ln range, by least squares."""
    heard, fits = np.isfinite(scans.levels), []
    counts, size = heard.sum(axis=0), float(np.hypot(*np.ptp(truth, axis=0)))
    level = np.nansum(scans.levels, axis=0) / counts.clip(1)
    for height in np.nanmean(scans.sensors[..., 2]) - size * np.array([0.003, 0.01, 0.03, 0.1]):
        gaps = scans.sensors - np.column_stack([truth, np.full(len(truth), height)])[:, None]
        logs = np.where(heard, np.log(np.square(gaps).sum(axis=2) + 1e-300) / 2, 0.0)
        log = logs.sum(axis=0) / counts.clip(1)
        x, y = (logs - log)[heard], (scans.levels - level)[heard]
        slope = max(-float(x @ y) / float(x @ x + 1e-300), 1.0)  # No real signal falls by under 1 dB an e-fold.
        gains = np.where(counts, level + slope * log, np.median((level + slope * log)[counts > 0]))
        fits.append((np.square(y + slope * x).sum(), gains, slope, float(height)))
    return min(fits, key=lambda fit: fit[0])[1:]


def _loudest(scans: Scans, truth: Array, any_power: bool) -> Iterator[Locator]:
    gains = _law(scans, truth)[0]
    return (Loudest(share * gains) for share in (0, 1))


def _centroids(scans: Scans, truth: Array, any_power: bool) -> Iterator[Locator]:
    gains, powers = _law(scans, truth)[0], (0.2, 0.35, 0.5, 0.7, 1, 1.5, 2, 3)
    return (WeightedCentroid(share * gains, power) for share, power in product((0, 1), powers))


def _trilaterations(scans: Scans, truth: Array, any_power: bool) -> Iterator[Locator]:
    law, area = _law(scans, truth), Area(truth.min(axis=0), truth.max(axis=0))
    return (Trilateration(*law, area, focus, free) for focus, free in product((0, 1, 2), (any_power, True)))


def _neighbours(scans: Scans, truth: Array, any_power: bool) -> Iterator[Locator]:
    lowest = np.nan_to_num(np.fmin.reduce(scans.levels, axis=0), nan=np.nanmin(scans.levels))
    for prints, places in _fingerprints(scans, truth):
        for k, silence in product((1, 3, 6, 12, 24), (lowest + np.nan, lowest)):
            yield NearestNeighbours(np.where(np.isnan(prints), lowest, prints), places, k, silence, any_power)


def _fingerprints(scans: Scans, truth: Array) -> Iterator[tuple[Array, Array]]:
    """Levels and their places: averaged over some scans around a moment, or over all in a square of the site."""
    some = slice(None, None, -(-len(truth) // _MOST_SCANS))
    yield averaged(scans.times, scans.levels, 3 * float(np.median(np.diff(scans.times))), True)[some], truth[some]
    for side in (np.ptp(truth, axis=0).max() or 1.0) / np.array([12, 24, 48]):
        square = np.unique(truth // side, axis=0, return_inverse=True)[1].ravel()
        columns = np.column_stack([truth, scans.levels])
        sums, counts = np.zeros((2, square.max() + 1, columns.shape[1]))
        np.add.at(sums, square, np.nan_to_num(columns))
        np.add.at(counts, square, np.isfinite(columns))
        means = sums / np.where(counts, counts, np.nan)
        yield means[:, 2:], means[:, :2]


_FAMILIES = {
    "Nearest neighbours": _neighbours,
    "Weighted centroid": _centroids,
    "Trilateration": _trilaterations,
    "Loudest sensor": _loudest,
}
