"""The readings merged into steps of time, within each of which the targets hardly move."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from kviff_ros.calibration.data.dataset import Dataset, Index, Mask
from kviff_ros.calibration.locating.beats import Beats
from kviff_ros.core.readings import Array

_FORGOTTEN = 30  # steps of silence after which a target may be anywhere
_STRETCH = 25  # steps that are kept or left out together


@dataclass(frozen=True, eq=False)
class Steps:
    """T steps.

    Attributes:
        dataset: Each sensor's mean reading in each step.
        step_of: (n,) the step of each of those means.
        times: (T,) the steps' mean times.
        gaps: (T,) how many steps' lengths each comes after the one before; 0 where a path starts anew.
        resting: (T,) whether the step is a whole rest, and so longer than the others.
    """

    dataset: Dataset
    step_of: Index
    times: Array
    gaps: Index
    resting: Mask

    def __len__(self) -> int:
        return len(self.times)

    @cached_property
    def starts(self) -> Index:
        """(T + 1,) the first row of each step, and the end."""
        return np.searchsorted(self.step_of, np.arange(len(self) + 1))

    def at(self, paths: Array) -> Dataset:
        """The means beside (T, K, 2) positions."""
        return replace(self.dataset, targets=paths[self.step_of])

    def along(self, paths: Array, times: Array, step_of: Index) -> Array:
        """(n, K, 2) positions on (T, K, 2) paths at (n,) times, each within its step."""
        late = times - self.times[step_of]
        other = (step_of + np.where(late > 0, 1, -1)).clip(0, len(self) - 1)
        joined = (self.gaps[np.maximum(step_of, other)] > 0) & ~self.resting[step_of] & ~self.resting[other]
        span = self.times[other] - self.times[step_of]
        share = np.divide(late, span, out=np.zeros(len(late)), where=joined & (span != 0))[:, None, None]
        return paths[step_of] + share * (paths[other] - paths[step_of])


def into_steps(dataset: Dataset, most_means: int, most_steps: int) -> tuple[Steps, Dataset, Index]:
    """The steps, the readings that went into them, and the step of each of those.

    Of a recording that is too long, stretches from all over it are taken.
    """
    beats = Beats.of(dataset)
    rests = beats.rests()
    periods = beats.periods_in_a_step(rests < 0)
    slots = beats.counts // periods
    changes = (np.diff(beats.runs) != 0) | (np.diff(rests) != 0) | ((np.diff(slots) != 0) & (rests[1:] < 0))
    step_of = np.concatenate([[0], changes.cumsum()])
    gaps = np.concatenate([[0], np.where(np.diff(beats.runs) != 0, 0, np.diff(slots).clip(1))[changes]])
    gaps[gaps > _FORGOTTEN] = 0

    share = min(most_means / len(np.unique(step_of * len(dataset.ids) + dataset.sensors)), most_steps / len(gaps))
    if share < 1:
        stretches = np.random.default_rng(0).permutation(-(-len(gaps) // _STRETCH))
        kept = np.isin(np.arange(len(gaps)) // _STRETCH, stretches[: max(int(share * len(stretches)), 1)])
        gaps, rows = np.where(np.roll(kept, 1), gaps, 0)[kept], kept[step_of]
        dataset, rests, step_of = dataset.take(rows).with_heard_tags(), rests[rows], (kept.cumsum() - 1)[step_of[rows]]
    return _merged(dataset, step_of, gaps, np.bincount(step_of, rests >= 0) > 0), dataset, step_of


def _merged(dataset: Dataset, step_of: Index, gaps: Index, resting: Mask) -> Steps:
    starts = dataset.times[np.searchsorted(step_of, np.arange(len(gaps)))]
    times = starts + np.bincount(step_of, dataset.times - starts[step_of]) / np.bincount(step_of)
    _, rows, group = np.unique(step_of * len(dataset.ids) + dataset.sensors, return_index=True, return_inverse=True)
    counts = np.bincount(group)
    values, *origins = (np.bincount(group, column) / counts for column in (_tamed(dataset), *dataset.origins.T))
    means = replace(dataset.take(rows), times=times[step_of[rows]], values=values, origins=np.column_stack(origins))
    return Steps(means, step_of[rows], times, gaps, resting)


def _tamed(dataset: Dataset) -> Array:
    """(n,) the values, cut off so far outside their sensor's usual range that only wild ones change."""
    low, high = (dataset.quantiles(dataset.values, share)[dataset.sensors] for share in (0.1, 0.9))
    room = (high - low) * (2 if dataset.scale == "db" else 1000) + (dataset.scale == "counts") * 1000
    return dataset.values.clip(low - room, high + room)
