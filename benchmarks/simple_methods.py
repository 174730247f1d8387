"""What sites use today: the loudest sensor, a weighted centroid and fingerprinting.

Each is tried with every setting on the scored recording itself, and keeps its best. That flatters them.
"""

from collections.abc import Iterator
from statistics import mode

import numpy as np
from sites import SLACK, Recording, Site, names, numbers

NEEDS_TRUTH = "Fingerprinting"
# The time constant of a moving average in periods, and whether a period without a reading counts as a faint one.
AVERAGES = ((0, True), (2, True), (2, False), (6, True), (6, False))
CENTROID_POWERS = (1, 2)
NEIGHBOURS = (3, 10, 30)
_AGES = np.arange(3 * max(memory for memory, _ in AVERAGES) + 1)
Answer = tuple[str, np.ndarray, np.ndarray | None]  # the method, (moments, 2) places, and (moments,) rooms


def least_errors(site: Site) -> dict[str, float]:
    """By method, of those that the site has the inputs for."""
    errors: dict[str, float] = {}
    for method, places, rooms in _answers(site):
        errors[method] = min(site.error(places, rooms), errors.get(method, np.inf))
    return errors


def _answers(site: Site) -> Iterator[Answer]:
    rows = [row for heard in site.calibration.heard.values() for row in heard]
    values = numbers(rows, "value")[:, 0]
    sensors = names(rows, "sensor")
    ids = names(site.sensors, "id") if site.sensors else np.unique(sensors)
    faint = np.percentile(values, 1) - 3
    backgrounds = [np.percentile(values[sensors == name], 20) if name in sensors else faint for name in ids]
    scored = recent_levels(site.scored, ids.tolist(), faint)
    for levels in scored if site.sensors else ():
        yield from _by_positions(site, levels)
        yield from _by_positions(site, levels - backgrounds)
    if site.calibration.moments:
        for levels, fingerprints in zip(scored, recent_levels(site.calibration, ids.tolist(), faint), strict=True):
            yield from _by_fingerprints(site, levels, fingerprints)


def _by_positions(site: Site, levels: np.ndarray) -> Iterator[Answer]:
    positions = numbers(site.sensors, "x", "y")
    loudest = levels.argmax(axis=1)
    yield "Loudest sensor", positions[loudest], names(site.sensors, "room")[loudest]
    amplitudes = levels.clip(min=1e-6) if site.scale == "counts" else 10 ** (levels / 20)
    for power in () if site.by_room else CENTROID_POWERS:
        weights = amplitudes**power
        yield "Weighted centroid", weights @ positions / weights.sum(axis=1, keepdims=True), None


def _by_fingerprints(site: Site, levels: np.ndarray, fingerprints: np.ndarray) -> Iterator[Answer]:
    # The squared distances, less a term that is the same along each row.
    ranked = np.argsort(np.square(fingerprints).sum(axis=1) - 2 * levels @ fingerprints.T, axis=1)
    for count in NEIGHBOURS:
        nearest = ranked[:, :count]
        rooms = np.array([mode(votes) for votes in site.calibration.rooms[nearest]]) if site.by_room else None
        yield NEEDS_TRUTH, site.calibration.places[nearest].mean(axis=1), rooms


def recent_levels(recording: Recording, ids: list[str], faint: float) -> np.ndarray:
    """(AVERAGES, moments, sensors) exponential moving averages, cut off at three time constants and at a tag's start.

    A sensor with no reading in that span has the level `faint`.
    """
    column = {name: number for number, name in enumerate(ids)}
    streams = {}
    for tag, rows in recording.heard.items():
        known = [row for row in rows if row["sensor"] in column]
        streams[tag] = *numbers(known, "time", "value").T, np.array([column[row["sensor"]] for row in known], int)
    levels = np.empty((len(AVERAGES), len(recording.moments), len(ids)))
    for moment, (tag, now) in enumerate(recording.moments):
        times, values, sensors = streams[tag]
        ages = ((now + SLACK - times) // recording.period).astype(int)
        recent = (times < now + SLACK) & (ages < len(_AGES))
        sums, counts = np.zeros((2, len(_AGES), len(ids)))
        np.add.at(sums, (ages[recent], sensors[recent]), values[recent])
        np.add.at(counts, (ages[recent], sensors[recent]), 1)
        means = np.where(counts, sums / counts.clip(min=1), faint)
        since_start = _AGES * recording.period <= max(now - times[0], 0)
        for average, (memory, silence_counts) in enumerate(AVERAGES):
            decay = np.exp(-_AGES / max(memory, 1)) * (3 * memory >= _AGES) * since_start
            weights = decay[:, None] * ((counts > 0) | silence_counts)
            total = weights.sum(axis=0)
            levels[average, moment] = np.where(total, (weights * means).sum(axis=0) / total.clip(min=1e-300), faint)
    return levels
