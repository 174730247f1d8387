"""The readings merged into steps of time, within each of which the targets hardly move."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from kviff_ros.calibration.data.dataset import Dataset, Index
from kviff_ros.calibration.data.setting import reading_period
from kviff_ros.core.readings import Array

_LONGEST = 64  # periods in a step
_STILL = 1.3  # Readings whose mean square change has grown less than this since one period still show one place.
_FORGOTTEN = 30  # steps of silence after which a target may be anywhere
_STRETCH = 50  # steps that are kept or left out together


@dataclass(frozen=True, eq=False)
class Steps:
    """T steps.

    Attributes:
        dataset: Each sensor's mean reading in each step.
        step_of: (n,) the step of each of those means.
        times: (T,) the steps' mean times.
        gaps: (T,) how many steps' lengths each comes after the one before; 0 where a path starts anew.
        length: Of a step, in seconds.
    """

    dataset: Dataset
    step_of: Index
    times: Array
    gaps: Index
    length: float

    def __len__(self) -> int:
        return len(self.times)

    @cached_property
    def starts(self) -> Index:
        """(T + 1,) the first row of each step, and the end."""
        return np.searchsorted(self.step_of, np.arange(len(self) + 1))

    def at(self, paths: Array) -> Dataset:
        """The means beside (T, K, 2) positions."""
        return replace(self.dataset, targets=paths[self.step_of])


def into_steps(dataset: Dataset, most_means: int, most_steps: int) -> tuple[Steps, Dataset, Index]:
    """The steps, the readings that went into them, and the step of each of those.

    Of a recording that is too long, stretches from all over it are taken, those with the most movement first.
    """
    length = reading_period(dataset) * _periods_in_a_step(dataset)
    steps, step_of = _merged(dataset, length)
    share = min(most_means / len(steps.dataset), most_steps / len(steps))
    if share >= 1:
        return steps, dataset, step_of
    stretch_of = np.arange(len(steps)) // _STRETCH
    order = np.argsort(-_movement(steps, stretch_of[steps.step_of]) * _jitter(stretch_of[-1] + 1))
    dataset = dataset.take(np.isin(stretch_of[step_of], order[: max(int(share * len(order)), 1)]))
    if dataset.names:
        kept, tags = np.unique(dataset.tags, return_inverse=True)
        dataset = replace(dataset, tags=tags, names=tuple(dataset.names[tag] for tag in kept))
    steps, step_of = _merged(dataset, length)
    return steps, dataset, step_of


def _jitter(count: int) -> Array:
    """Factors that mix stretches of like movement, so that the liveliest corner of a site does not take all."""
    return np.random.default_rng(0).uniform(0.5, 1.5, count)


def _periods_in_a_step(dataset: Dataset) -> int:
    order = np.concatenate(dataset.rows)
    values, series = _ranks(dataset)[order], (dataset.sensors * (len(dataset.names) + 1) + dataset.tags)[order]

    def change(lag: int) -> float:
        same = series[lag:] == series[:-lag]
        return float(np.mean((values[lag:] - values[:-lag])[same] ** 2)) if same.mean() > 0.75 else np.inf

    periods, first = 1, change(1)
    while periods < _LONGEST and 8 * periods < len(values) and change(2 * periods) < _STILL * first:
        periods *= 2
    return periods


def _ranks(dataset: Dataset) -> Array:
    """(n,) each reading's place among its sensor's, from 0 to 1: free of units and of wild values."""
    ranks = np.empty(len(dataset))
    for rows in dataset.rows:
        ranks[rows] = np.searchsorted(np.sort(dataset.values[rows]), dataset.values[rows]) / max(len(rows), 1)
    return ranks


def _movement(steps: Steps, stretch_of: Index) -> Array:
    """For each stretch, the variance of each sensor's readings of each tag within it."""
    means = steps.dataset
    keys = (stretch_of * (len(means.names) + 1) + means.tags) * len(means.ids) + means.sensors
    group, ranks = np.unique(keys, return_inverse=True)[1], _ranks(means)
    departures = ranks - (np.bincount(group, ranks) / np.bincount(group))[group]
    return np.bincount(stretch_of, departures**2) / np.bincount(stretch_of)


def _merged(dataset: Dataset, length: float) -> tuple[Steps, Index]:
    period = reading_period(dataset)
    # Each run starts half a period before its first reading, so that a burst does not straddle two steps.
    fresh = np.concatenate([[True], (np.diff(dataset.times) > _FORGOTTEN * length) | (np.diff(dataset.tags) != 0)])
    run = fresh.cumsum() - 1
    ticks = ((dataset.times - dataset.times[fresh][run] + period / 2) // length).astype(np.intp)
    first = fresh | (np.diff(ticks, prepend=0) != 0)
    step_of = first.cumsum() - 1
    gaps = np.where(fresh, 0, np.diff(ticks, prepend=0))[first]
    times = dataset.times[first] + np.bincount(step_of, dataset.times - dataset.times[first][step_of]) / np.bincount(
        step_of
    )

    _, rows, group = np.unique(step_of * len(dataset.ids) + dataset.sensors, return_index=True, return_inverse=True)
    counts = np.bincount(group)
    values, *origins = (np.bincount(group, column) / counts for column in (_tamed(dataset), *dataset.origins.T))
    means = replace(dataset.take(rows), times=times[step_of[rows]], values=values, origins=np.column_stack(origins))
    return Steps(means, step_of[rows], times, gaps, length), step_of


def _tamed(dataset: Dataset) -> Array:
    """(n,) the values, cut off so far outside their sensor's usual range that only wild ones change."""
    low, high = (dataset.quantiles(dataset.values, share)[dataset.sensors] for share in (0.02, 0.98))
    room = (high - low) * (1 if dataset.scale == "db" else 100) + (dataset.scale == "counts") * 100
    return dataset.values.clip(low - room, high + room)
