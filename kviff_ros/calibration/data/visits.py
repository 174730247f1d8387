"""The readings summed up by visit: a stretch in which the targets hardly move. A day at rest is one visit."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from kviff_ros.calibration.data.dataset import Dataset
from kviff_ros.core.readings import Array, Index, Mask

_TRUE_STEP = 1 / 50  # Of the sensors' spacing: the square within which a true position counts as the same.
_TILE = 1 / 4  # Likewise, the square that counts as one place, however often it is visited.
_STRETCH = 6, 32  # The fewest and the most turns over which a walk is told from the noise.
_ENOUGH = 64  # Turns. The start of a long visit says all that the rest of it does.
_STEADY = 3.0  # At rest, a stretch's means differ from the first's by less than this many times their variance.
_DRIFT = 0.1  # The variance, as a share of the white noise's, by which a resting tag's level drifts.
_STILL = 1.3  # Readings whose mean square change has grown less than this since one turn still show one place.
_RUN = 25  # Visits that are kept or left out together.
_FORGOTTEN = 100  # Turns of silence, after which a target may be anywhere.


@dataclass(frozen=True, eq=False)
class Visits:
    """V visits, each of one tag or of all summed targets, and what S sensors heard of them.

    Attributes:
        dataset: The readings that went into them.
        of_readings: (n,) each reading's visit, in order.
        resting: (V,) whether the visit is a whole rest.
    """

    dataset: Dataset
    of_readings: Index
    resting: Mask

    def __len__(self) -> int:
        return len(self.resting)

    @cached_property
    def first(self) -> Index:
        """(V,) each visit's first reading."""
        return np.searchsorted(self.of_readings, np.arange(len(self)))

    @cached_property
    def times(self) -> Array:
        return self.mean(self.dataset.times)

    @cached_property
    def targets(self) -> Array:
        """(V, K, 2) true positions, or NaN."""
        flat = self.dataset.targets.reshape(len(self.dataset), -1)
        return np.array([self.mean(column) for column in flat.T]).T.reshape(len(self), flat.shape[1] // 2, 2)

    @cached_property
    def linked(self) -> Mask:
        """(V,) whether each visit follows on from the one before."""
        dataset = self.dataset
        gaps = np.diff(dataset.times, prepend=-np.inf) / dataset.turns
        return (gaps < _FORGOTTEN)[self.first]

    @cached_property
    def turns(self) -> tuple[Array, Array]:
        """(V, S) the turns in which each sensor heard the targets, and those in which only others did."""
        dataset, count = self.dataset, len(self.dataset.ids)
        turn = np.append(True, (np.diff(dataset.ticks) > 0) | (np.diff(self.of_readings) > 0))
        once = np.unique(turn.cumsum() * count + dataset.sensors, return_index=True)[1]
        heard = np.bincount(self._links[once], minlength=len(self) * count).reshape(-1, count).astype(float)
        return heard, np.bincount(self.of_readings, turn)[:, None] - heard

    @cached_property
    def values(self) -> Array:
        """(V, S) the mean readings; 0 where there is none."""
        return self.link_means(self.dataset.values)

    @cached_property
    def origins(self) -> Array:
        """(V, S, 3) where the sensors were."""
        usual = np.nan_to_num(self.dataset.places)
        if not self.dataset.sensors_move:
            return np.broadcast_to(usual, (len(self), *usual.shape))
        means = np.stack([self.link_means(column) for column in self.dataset.origins.T], axis=2)
        return np.where(self.turns[0][..., None] > 0, means, usual)

    @cached_property
    def loudest(self) -> Index:
        """(V,) the sensor that heard each visit best."""
        return np.where(self.turns[0] > 0, self.values, -np.inf).argmax(axis=1)

    def mean(self, column: Array) -> Array:
        """(V,) of a column of the readings."""
        start = column[self.first]  # Dates and map coordinates would lose their last digits in a sum.
        return start + np.bincount(self.of_readings, column - start[self.of_readings]) / np.bincount(self.of_readings)

    def link_means(self, column: Array) -> Array:
        size = len(self) * len(self.dataset.ids)
        sums, counts = np.bincount(self._links, column, size), np.bincount(self._links, minlength=size)
        return (sums / counts.clip(1)).reshape(len(self), -1)

    def tiles(self, positions: Array, floors: Index, side: float = _TILE) -> Index:
        """(V,) a number for the place of each of (V, 2) positions: a square of `side` times the sensors' spacing."""
        squares = np.nan_to_num(positions) // (side * self.dataset.spacing)
        return np.unique(np.column_stack([squares, floors]), axis=0, return_inverse=True)[1].ravel()

    def take(self, kept: Mask) -> "Visits":
        rows = kept[self.of_readings]
        return Visits(self.dataset.take(rows), (kept.cumsum() - 1)[self.of_readings[rows]], self.resting[kept])

    def thinned(self, most: int) -> "Visits":
        """At most so many, in runs from all over the recording."""
        runs = np.random.default_rng(0).permutation(-(-len(self) // _RUN))[: max(most // _RUN, 1)]
        return self if len(self) <= most else self.take(np.isin(np.arange(len(self)) // _RUN, runs))

    @cached_property
    def _links(self) -> Index:
        return self.of_readings * len(self.dataset.ids) + self.dataset.sensors


def into_visits(dataset: Dataset, smoothing: Array, longest: float) -> Visits:
    """By the true positions where those are known, and otherwise by the readings themselves.

    A sensor that averages over `smoothing` seconds is given the targets' mean position over that time. A visit
    whose place is not known, and that is no rest, lasts at most about `longest` seconds.
    """
    fresh = np.append(True, np.diff(dataset.ticks) > 0)
    turn = fresh.cumsum() - 1
    if smoothing.any() and len(dataset.walk):
        dataset = replace(dataset, targets=_trailing(dataset, float(smoothing.mean())))
    squares = np.nan_to_num(dataset.targets // (_TRUE_STEP * dataset.spacing), nan=np.pi).reshape(len(dataset), -1)
    moved = (np.diff(squares[fresh], axis=0) != 0).any(axis=1) | dataset.sensors_move
    for labels in (dataset.floors, dataset.rooms, dataset.tags):
        moved |= labels[fresh][1:] != labels[fresh][:-1]
    # A stop begins when it does, not with a turn.
    leaps = np.append(False, (np.abs(np.diff(squares, axis=0)) > 8).any(axis=1))
    breaks = leaps | (fresh & np.append(True, moved)[turn])
    resting = np.zeros(len(dataset), bool)
    if (unknown := ~dataset.present.any(axis=1)).any():
        rests = _rests(dataset, int(np.clip(6 * longest / np.median(dataset.turns), *_STRETCH)))
        resting = unknown & (rests >= 0) & (not dataset.sensors_move)
        steps = np.where(resting, -1 - rests, dataset.ticks // _turns_in_a_step(dataset, ~resting, longest))
        breaks = np.where(unknown & dataset.sensors_move, np.diff(dataset.tags, prepend=-1) != 0, breaks)
        breaks |= unknown & (np.diff(steps, prepend=steps[0] - 1) != 0)
    visits = Visits(dataset, breaks.cumsum() - 1, resting[breaks])
    late = turn - turn[visits.first][visits.of_readings] >= _ENOUGH
    return Visits(dataset.take(~late), visits.of_readings[~late], visits.resting)


def _trailing(dataset: Dataset, window: float) -> Array:
    start = np.maximum.accumulate(dataset.times * np.append(True, np.diff(dataset.times) > window))
    times = np.maximum(dataset.times - window * np.linspace(0.1, 0.9, 5)[:, None], start)
    flat = dataset.targets.reshape(len(dataset), -1)
    return np.array([np.interp(times, dataset.times, column).mean(axis=0) for column in flat.T]).T.reshape(
        -1, *dataset.targets.shape[1:]
    )


def white_variances(dataset: Dataset) -> Array:
    """(S,) half the mean square change from one reading of a link to the next, of readings with an even noise."""
    order, continues = dataset.links
    squares = np.diff(dataset.scale.even(dataset.values[order]), prepend=0)[continues] ** 2 / 2
    if not len(squares) or not squares.any():
        return np.full(len(dataset.ids), 1e-12)
    squares, sensors = squares.clip(max=12 * np.quantile(squares[squares > 0], 0.8)), dataset.sensors[order][continues]
    sums, counts = (np.bincount(sensors, part, len(dataset.ids)) for part in (squares, None))
    return (sums + 10 * squares.mean()) / (counts + 10)


def _rests(dataset: Dataset, turns: int) -> Index:
    """(n,) a number for each run of stretches whose readings stay as they were in its first; −1 elsewhere."""
    stretch = np.unique(dataset.ticks // turns, return_inverse=True)[1]
    stretches = Visits(dataset, stretch, np.zeros(stretch[-1] + 1, bool))
    means, counts = stretches.link_means(dataset.scale.even(dataset.values)), stretches.turns[0]
    variances = white_variances(dataset) * (1 / counts.clip(1) + _DRIFT)
    runs = (~stretches.linked).cumsum()

    def alike(one: int, other: int) -> bool:
        both = (counts[one] > 0) & (counts[other] > 0)
        if runs[one] != runs[other] or counts[other, both].sum() <= counts[other].sum() / 2:
            return False
        squares = (means[one, both] - means[other, both]) ** 2 / (variances[one, both] + variances[other, both])
        return bool(squares.clip(max=6 * _STEADY).mean() < _STEADY / 2)

    rests, anchor = np.full(len(runs), -1), 0
    for now in range(1, len(runs)):
        # One odd stretch within a rest is someone who walks past.
        if alike(anchor, now) or (rests[anchor] >= 0 and now + 1 < len(runs) and alike(anchor, now + 1)):
            rests[[anchor, now]] = anchor
        else:
            anchor = now
    # A slow target can stay alike for two stretches.
    return np.where(np.bincount(rests + 1)[rests + 1] > 2, rests, -1)[stretch]


def _turns_in_a_step(dataset: Dataset, moving: Mask, longest: float) -> int:
    order, continues = dataset.links
    links, kept = (~continues).cumsum(), moving[order]
    values, links = dataset.scale.even(dataset.values[order])[kept], links[kept]

    def change(lag: int) -> float:
        same = links[lag:] == links[:-lag]
        return (
            float(np.mean(np.abs(values[lag:] - values[:-lag])[same])) ** 2 if same.sum() > len(links) / 2 else np.inf
        )

    turns, first = 1, change(1)
    while 2 * turns * np.median(dataset.turns) <= longest and change(2 * turns) < _STILL * first:
        turns *= 2
    return turns
