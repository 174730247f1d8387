"""How well a stream of estimates follows the truth."""

from array import array
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import compress

import numpy as np

from kviff_ros.core.estimate import CHI2_95, TargetTable
from kviff_ros.core.names import name_matcher
from kviff_ros.core.readings import Array
from kviff_ros.core.truth import UNNAMED, Path, Truth
from kviff_ros.evaluation.scores import Match
from kviff_ros.plots.scene.history import Moment

# A look-up scans a whole path, so it is made for many updates at once: for more where each holds only a few tags.
_UPDATES, _TAGGED_UPDATES, _ROWS = 64, 1024, 32_768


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
        self._labels = {"floor": [0, 0], "room": [0, 0]}  # How many were right, and how many were scored.
        self.tags: set[str] = set()
        self.named = False

    @property
    def overlaps(self) -> bool:
        return self._updates > 0

    def scored(self, updates: Iterable[Moment]) -> Iterator[Moment]:
        """Score updates, and give them back with the true positions in them."""
        for batch in _batches(updates):
            yield from self._of_summed(batch) if batch[0].table.names is None else self._of_tags(batch)

    def lines(self, counting: bool) -> list[str]:
        """The scores in words."""
        lines = [f"updates scored: {len(self._errors) or self._labels['room'][1]}"]
        if self.tags:
            lines.append(f"tags scored: {len(self.tags)} of the truth's {len(self._truth)}")
        if self._errors:
            lines += [
                f"median error: {np.median(self._errors):.4g}",
                f"mean error: {np.mean(self._errors):.4g}",
                f"truth within the 95% ellipse: {self._held / self._ellipses:.1%}",
            ]
        lines += [f"right {kind}: {right / count:.1%}" for kind, (right, count) in self._labels.items() if count]
        if counting and self._updates and not self.tags:
            lines.append(f"right number of targets: {self._right_counts / self._updates:.1%}")
        return lines

    def _of_summed(self, batch: list[Moment]) -> Iterator[Moment]:
        times = np.array([update.time for update in batch])
        points = {name: path.at(times) for name, path in self._truth.items()}
        covered = {name: path.covers(times) for name, path in self._truth.items()}
        present = np.sum(list(covered.values()), axis=0)
        alone = (present == 1) & [len(update.table) == 1 for update in batch]  # Only then is it clear who is who.
        said = _labels(update.table for update in compress(batch, alone))
        for name, path in self._truth.items():
            self._add_labels(path, times[alone & covered[name]], said[:, covered[name][alone]])
        for row, update in enumerate(batch):
            truth = {name: each[row] for name, each in points.items() if np.isfinite(each[row]).all()}
            if truth or self.span[0] <= update.time <= self.span[1]:
                self._updates += 1
                self._right_counts += len(update.table) == int(present[row])
            if truth and len(update.table):
                match = Match.of(update.table.positions, update.table.covariances, np.array(list(truth.values())))
                self._add([match.distances.mean()], match.held)
            yield replace(update, truth=truth)

    def _of_tags(self, batch: list[Moment]) -> Iterator[Moment]:
        tables = [update.table for update in batch]
        parts = ((table.times, table.positions, table.covariances) for table in tables)
        times, positions, covariances = map(np.concatenate, zip(*parts, strict=True))
        points = self._true_points([name for table in tables for name in table.names or ()], times, _labels(tables))
        known = np.isfinite(points[:, 0])
        (x, y), spread = (positions - points)[known].T, covariances[known]
        a, b, c = spread[:, 0, 0], spread[:, 0, 1], spread[:, 1, 1]
        self._add(np.hypot(x, y).tolist(), c * x * x - 2 * b * x * y + a * y * y <= CHI2_95 * (a * c - b * b))
        start = 0
        for update in batch:
            rows = slice(start, start := start + len(update.table))
            truth = dict(compress(zip(update.table.names or (), points[rows], strict=True), known[rows]))
            yield replace(update, truth=truth)

    def _true_points(self, names: list[str], times: Array, said: np.ndarray) -> Array:
        """Where each row's tag was. The floors and rooms that were `said` are scored on the way."""
        rows: dict[str, list[int]] = defaultdict(list)
        for row, name in enumerate(names):
            rows[name].append(row)
        alone = list(self._truth) == [UNNAMED] and len(self._first_tags) < 2
        if alone and len(self._first_tags | rows.keys()) > 1:
            alone = False
            if UNNAMED not in self._first_tags:
                self._start()  # The tag that was scored so far is not the only one after all.
        if len(self._first_tags) < 2:
            self._first_tags.update(rows)
        points = np.full((len(names), 2), np.nan)
        for name, own in rows.items():
            if path := self._truth.get(UNNAMED if alone else self._as_in_truth(name)):
                points[own], self.named = path.at(times[own]), True
                if count := int(path.covers(times[own]).sum()):
                    self._updates += count
                    self.tags.add(name)
                self._add_labels(path, times[own], said[:, own])
        return points

    def _add_labels(self, path: Path, times: Array, said: np.ndarray) -> None:
        if not (path.floors or path.rooms):
            return
        for counts, true, names in zip(self._labels.values(), path.labels_at(times), said, strict=True):
            pairs = [(a, b) for a, b in zip(true.tolist(), names, strict=True) if a and b is not None]
            counts[0] += sum(a.casefold() == b.casefold() for a, b in pairs)
            counts[1] += len(pairs)

    def _add(self, errors: list[float], held: Array) -> None:
        self._errors.extend(errors)
        self._ellipses += len(held)
        self._held += int(held.sum())


def _labels(tables: Iterable[TargetTable]) -> np.ndarray:
    """(2, rows) floors and rooms. It is "" for a target in no room, and None where the tracker knows of none."""
    floors: list[str | None] = []
    rooms: list[str | None] = []
    for table in tables:
        floors += [None] * len(table) if table.floors is None else table.floors
        rooms += [None] * len(table) if table.rooms is None else [room or "" for room in table.rooms]
    return np.array([floors, rooms], object)


def _batches(updates: Iterable[Moment]) -> Iterator[list[Moment]]:
    """Moments of one kind, summed or tagged."""
    batch: list[Moment] = []
    rows = 0
    for update in updates:
        summed = update.table.names is None
        most = _UPDATES if summed else _TAGGED_UPDATES
        if batch and (len(batch) >= most or rows >= _ROWS or summed != (batch[0].table.names is None)):
            yield batch
            batch, rows = [], 0
        batch.append(update)
        rows += len(update.table)
    if batch:
        yield batch
