"""How far estimates are from the truth, whichever target is called which."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from kviff_ros.core.estimate import CHI2_95
from kviff_ros.core.readings import Array


@dataclass(frozen=True)
class Match:
    """The best matching of one update's estimates to the truth: a distance and an ellipse test per pair."""

    distances: Array
    held: Array

    @classmethod
    def of(cls, positions: Array, covariances: Array, truth: Array) -> "Match":
        """Match (k, 2) positions with their (k, 2, 2) covariances to (n, 2) true points."""
        rows, columns = linear_sum_assignment(cdist(positions, truth))
        errors = positions[rows] - truth[columns]
        squared = np.einsum("ki,kij,kj->k", errors, np.linalg.pinv(covariances[rows]), errors)
        return cls(np.linalg.norm(errors, axis=1), (squared <= CHI2_95).astype(float))


def omat(positions: Array, truth: Array) -> float:
    """The mean distance under the best matching of (k, 2) to (n, 2) points; NaN if either is empty."""
    distances = cdist(positions, truth)
    return float(distances[linear_sum_assignment(distances)].mean()) if distances.size else float("nan")


def gospa(positions: Array, truth: Array, cutoff: float) -> float:
    """GOSPA with p = 1 and α = 2: matched distances up to `cutoff`, plus half of it per missed or false target."""
    distances = np.minimum(cdist(positions, truth), cutoff)
    return float(distances[linear_sum_assignment(distances)].sum() + cutoff / 2 * abs(len(positions) - len(truth)))
