"""An update as the host remembers it, and what its results say."""

from dataclasses import dataclass

import numpy as np

from kviff_ros.core.readings import Array
from kviff_ros.tracking.tagged import batch as b
from kviff_ros.tracking.tagged.roster import Index

_HOLD = 0.8  # Standard deviations. Less lets a resting tag creep, and more costs accuracy.


@dataclass(frozen=True, eq=False)
class Plan:
    """An update of K tags from R of a scan's readings.

    Attributes:
        members: Each batch's tags.
        slots, mobility, calm: (K,), as in `News`.
        used, owners, columns: (R,) each reading's index in the scan, its tag, and its place among that tag's.
        offsets, deviations, margins: (R,) in units of the noise: an innovation minus its reading, its spread, and how
            far the reading is above the faintest that would be heard.
    """

    evidence: b.Evidence
    batches: list[b.Batch]
    members: list[Index]
    slots: Index
    mobility: Array
    calm: Array
    used: Index
    owners: Index
    columns: Index
    offsets: Array
    deviations: Array
    margins: Array
    readings: int

    def rows(self, results: list[Array], before: Array) -> Array:
        """The batches' results as a row per tag, whose (K, 2) positions were `before`."""
        rows = np.zeros((len(self.slots), max(result.shape[1] for result in results)))
        for some, result in zip(self.members, results, strict=True):
            rows[some, : result.shape[1]] = result
        _hold(rows, before, self.calm)
        return rows

    def residuals(self, rows: Array) -> tuple[Array, Array]:
        """The surprise and the novelty of each of the scan's readings."""
        misses, (surprise, novelty) = rows[:, b.MISSES][self.owners, self.columns], np.zeros((2, self.readings))
        surprise[self.used] = (misses * self.deviations + self.offsets) / rows[self.owners, b.NOISE]
        # Of a signal near the faintest that gets through, only the lucky readings arrive. They say nothing of a gain.
        novelty[self.used] = (1 / self.deviations**2).clip(max=1) * (self.margins + surprise[self.used] > 1)
        return surprise, novelty


def _hold(rows: Array, before: Array, calm: Array) -> None:
    """Let a resting tag's position follow its mean only as far as that leaves a small circle around it.

    Each reading moves the mean a little, which says nothing that the ellipse does not. That grows by what is held back.
    """
    covariances = rows[:, b.COVARIANCE].reshape(-1, 4, 4)
    gap, radius = before - rows[:, :2], _HOLD * calm * np.sqrt((covariances[:, 0, 0] + covariances[:, 1, 1]) / 2)
    gap *= np.minimum(radius / (np.hypot(*gap.T) + 1e-30), 1.0)[:, None]
    rows[:, :2] += gap
    covariances[:, :2, :2] += gap[:, :, None] * gap[:, None]
    rows[:, b.COVARIANCE] = covariances.reshape(-1, 16)
