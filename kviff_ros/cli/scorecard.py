"""How well a stream of estimates follows the truth."""

from array import array
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from itertools import compress

import numpy as np

from kviff_ros.core.readings import Array
from kviff_ros.core.truth import Truth
from kviff_ros.evaluation.scores import CHI2_95, Match
from kviff_ros.io.spelling import name_matcher
from kviff_ros.plots.scene.moment import Moment

# A look-up scans a whole path, so it is made for many updates at once: for more where each holds only a few tags.
_UPDATES, _TAGGED_UPDATES, _ROWS = 64, 1024, 32_768
_UNNAMED = "0"  # What a truth without a target column calls its one target.


@dataclass(frozen=True, eq=False)
class Update(Moment):
    """A moment with the (k,) stamp of each target's newest reading, which for tags differ."""

    times: Array = field(default_factory=lambda: np.empty(0))


class Scorecard:
    """Adds up the scores within the truth's span of time. The median takes a number for each that is scored.

    Summed targets get one error an update: the mean distance under the best matching (OMAT). Tags get one a row,
    against the true path of their name. A truth without names serves for a tag that is the only one.

    Attributes:
        tags: Those that were scored.
        named: Whether the truth names any tag that was tracked.
    """

    def __init__(self, truth: Truth) -> None:
        self._truth, self._as_in_truth = truth, name_matcher(truth)
        self.span = min(path.times[0] for path in truth.values()), max(path.times[-1] for path in truth.values())
        self._first_tags: set[str] = set()
        self._start()

    def _start(self) -> None:
        self._errors = array("d")
        self._updates = self._right_counts = self._ellipses = self._held = 0
        self.tags: set[str] = set()
        self.named = False

    @property
    def overlaps(self) -> bool:
        return self._updates > 0

    def scored(self, updates: Iterable[Update]) -> Iterator[Update]:
        """Score updates, and give them back with the true positions in them."""
        for batch in _batches(updates):
            yield from self._of_summed(batch) if batch[0].names is None else self._of_tags(batch)

    def lines(self, counting: bool) -> list[str]:
        """The scores in words."""
        lines = [f"updates scored: {len(self._errors)}"]
        if self.tags:
            lines.append(f"tags scored: {len(self.tags)} of the truth's {len(self._truth)}")
        if self._errors:
            lines += [
                f"median error: {np.median(self._errors):.4g}",
                f"mean error: {np.mean(self._errors):.4g}",
                f"truth within the 95% ellipse: {self._held / self._ellipses:.1%}",
            ]
        if counting and self._updates and not self.tags:
            lines.append(f"right number of targets: {self._right_counts / self._updates:.1%}")
        return lines

    def _of_summed(self, batch: list[Update]) -> Iterator[Update]:
        times = np.array([update.time for update in batch])
        points = {name: path.at(times) for name, path in self._truth.items()}
        for row, update in enumerate(batch):
            truth = {name: each[row] for name, each in points.items() if np.isfinite(each[row]).all()}
            if truth or self.span[0] <= update.time <= self.span[1]:
                self._updates += 1
                self._right_counts += len(update.ids) == len(truth)
            if truth and len(update.ids):
                match = Match.of(update.positions, update.covariances, np.array(list(truth.values())))
                self._add([match.distances.mean()], match.held)
            yield replace(update, truth=truth)

    def _of_tags(self, batch: list[Update]) -> Iterator[Update]:
        parts = ((update.times, update.positions, update.covariances) for update in batch)
        times, positions, covariances = map(np.concatenate, zip(*parts, strict=True))
        points = self._true_points([name for update in batch for name in update.names or ()], times)
        known = np.isfinite(points[:, 0])
        (x, y), spread = (positions - points)[known].T, covariances[known]
        a, b, c = spread[:, 0, 0], spread[:, 0, 1], spread[:, 1, 1]
        self._add(np.hypot(x, y).tolist(), c * x * x - 2 * b * x * y + a * y * y <= CHI2_95 * (a * c - b * b))
        self._updates += len(x)
        start = 0
        for update in batch:
            rows = slice(start, start := start + len(update.times))
            truth = dict(compress(zip(update.names or (), points[rows], strict=True), known[rows]))
            self.tags.update(truth)
            yield replace(update, truth=truth)

    def _true_points(self, names: list[str], times: Array) -> Array:
        rows: dict[str, list[int]] = defaultdict(list)
        for row, name in enumerate(names):
            rows[name].append(row)
        alone = list(self._truth) == [_UNNAMED] and len(self._first_tags) < 2
        if alone and len(self._first_tags | rows.keys()) > 1:
            alone = False
            if _UNNAMED not in self._first_tags:
                self._start()  # The tag that was scored so far is not the only one after all.
        if len(self._first_tags) < 2:
            self._first_tags.update(rows)
        points = np.full((len(names), 2), np.nan)
        for name, own in rows.items():
            if path := self._truth.get(_UNNAMED if alone else self._as_in_truth(name)):
                points[own], self.named = path.at(times[own]), True
        return points

    def _add(self, errors: list[float], held: Array) -> None:
        self._errors.extend(errors)
        self._ellipses += len(held)
        self._held += int(held.sum())


def _batches(updates: Iterable[Update]) -> Iterator[list[Update]]:
    """Updates of one kind, summed or tagged."""
    batch: list[Update] = []
    rows = 0
    for update in updates:
        most = _UPDATES if update.names is None else _TAGGED_UPDATES
        if batch and (len(batch) >= most or rows >= _ROWS or (update.names is None) != (batch[0].names is None)):
            yield batch
            batch, rows = [], 0
        batch.append(update)
        rows += len(update.ids)
    if batch:
        yield batch
