"""The real tracker on stretches that its parameters have not seen: what accuracy to expect, and if ellipses hold."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from scipy.stats import chi2

from kviff_ros.calibration.data.dataset import Dataset
from kviff_ros.calibration.data.setting import PAUSE
from kviff_ros.core.estimate import TargetTable
from kviff_ros.core.readings import Array, Index, Readings
from kviff_ros.parameters.parameters import Parameters
from kviff_ros.tracking.tracker import Tracker

_PIECE = 48  # The turns that are tracked from one unknown start. The first quarter is not scored.
_UPDATES = 1000  # Of one fold, so that a long walk takes no longer than a short one. Summed targets get a tenth.
_CHEAP = {"filter.device": "cpu", "filter.particles": 500, "sensors.relearn": False, "sensors.delay": [0.0]}
_CHEAP |= {"targets.ellipse_factor": 1.0}
_OF_LATER_RUNS = ("targets.initial_", "targets.strength", "targets.tags", "targets.shard", "targets.timeout")


@dataclass(frozen=True, eq=False)
class Outcome:
    """For each of n scored positions: the (n, 2) estimates, their (n, 2, 2) covariances, and the (n, 2) true points."""

    positions: Array
    covariances: Array
    truth: Array

    def __len__(self) -> int:
        return len(self.truth)

    @classmethod
    def of(cls, rows: list[tuple[Array, ...]]) -> "Outcome":
        return cls(
            *(np.reshape([row[part] for row in rows], (-1, *shape)) for part, shape in enumerate([(2,), (2, 2), (2,)]))
        )

    @property
    def distances(self) -> Array:
        return np.hypot(*(self.positions - self.truth).T)

    def held(self) -> float:
        """The share of true points inside the 95% ellipses."""
        return float(np.mean(self._squares() <= chi2.ppf(0.95, 2)))

    def shortfall(self, share: float) -> float:
        """The factor on the covariances with which the 95% ellipses would hold this share of the true points."""
        return float(np.quantile(self._squares(), share) / chi2.ppf(0.95, 2))

    def _squares(self) -> Array:
        errors = self.positions - self.truth
        return np.einsum("ki,kij,kj->k", errors, np.linalg.pinv(self.covariances), errors)


def run_trial(dataset: Dataset, folds: Index, by_fold: list[dict[str, Any]]) -> Outcome:
    """Track pieces of each of the readings' (n,) `folds`, with the parameters that have not seen it."""
    summed = dataset.targets.shape[1] > 1
    leaps = np.nan_to_num(np.abs(np.diff(dataset.targets, axis=0))).max(axis=(1, 2)) > dataset.spacing / 2
    turns, pieces = np.diff(dataset.ticks), []
    cuts = (turns > PAUSE) | (np.diff(folds) != 0) | leaps | (dataset.floors[1:] != dataset.floors[:-1])
    for rows in np.split(np.arange(len(dataset)), np.flatnonzero(cuts) + 1):
        number = (dataset.ticks[rows] - dataset.ticks[rows[0]]) // _PIECE
        pieces += np.split(rows, np.flatnonzero(np.diff(number)) + 1)
    scored: list[tuple[Array, ...]] = []
    for fold, values in enumerate(by_fold):
        kept = [name for name in values if not name.startswith(_OF_LATER_RUNS) or name.endswith("strength_std")]
        values = {name: values[name] for name in kept} | _CHEAP | {"targets.mode": "summed" if summed else "tagged"}
        own = [rows for rows in pieces if folds[rows[0]] == fold]
        updates = sum(dataset.ticks[rows[-1]] - dataset.ticks[rows[0]] + 4 for rows in own)
        own = own[:: updates * (10 if summed else 1) // _UPDATES + 1]
        tracker = Tracker(Parameters(values))
        for together in [[rows] for rows in own] if summed else [own]:
            tracker.reset()
            scored += _tracked(tracker, dataset, together, summed)
    return Outcome.of(scored)


def _tracked(tracker: Tracker, dataset: Dataset, pieces: list[Index], summed: bool) -> Iterator[tuple[Array, ...]]:
    """All pieces at once, a turn at a time, each as a tag. That costs little more than one."""
    turn = float(np.median(dataset.turns))
    ticks = [dataset.ticks[rows] - dataset.ticks[rows[0]] for rows in pieces]
    for tick in np.unique(np.concatenate([[0], *ticks])):
        now = {
            str(k): some
            for k, (rows, own) in enumerate(zip(pieces, ticks, strict=True))
            if len(some := rows[own == tick])
        }
        if not now:
            continue
        rows = np.concatenate(list(now.values()))
        ids = tuple(dataset.ids[sensor] for sensor in dataset.sensors[rows])
        tags = None if summed else tuple(tag for tag, some in now.items() for _ in some)
        origins = dataset.origins[rows] if dataset.sensors_move or not tracker.parameters.sensors.x else None
        for estimate in (
            tracker.feed(Readings(float(tick * turn), dataset.values[rows], ids, origins, tags)) + tracker.flush()
        ):
            table = estimate.table
            by_tag = {name: [row] for row, name in enumerate(table.names or ())}
            for tag, some in now.items():
                if tick >= ticks[int(tag)][-1] // 4:
                    own = list(range(len(table))) if summed else by_tag.get(tag, [])
                    yield from _matched(table, own, dataset.targets[some[-1], dataset.present[some[-1]]])


def _matched(table: TargetTable, rows: list[int], truth: Array) -> Iterator[tuple[Array, ...]]:
    for row, true in zip(*linear_sum_assignment(cdist(table.positions[rows], truth)), strict=True):
        yield table.positions[rows[row]], table.covariances[rows[row]], truth[true]
