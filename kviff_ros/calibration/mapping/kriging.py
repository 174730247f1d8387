"""Kriging of each sensor's residual onto a grid (Gaussian-process regression; Rasmussen and Williams 2006)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.spatial.distance import cdist

from kviff_ros.calibration.data.dataset import Dataset, Mask
from kviff_ros.calibration.fitting import residuals
from kviff_ros.calibration.fitting.law import Law
from kviff_ros.calibration.mapping.grid import Grid
from kviff_ros.core.readings import Array

_ECHO = 0.25  # the correlation of two errors during one stay in a cell
_STEPS = 3  # of Gauss-Newton, for the rough map
# A shadow's width in radians, and its length in the logarithm of the range. By marginal likelihood, an office and a
# flat agree on the width to within a fifth, and the length matters little.
_WIDTH, _LENGTH = 0.7, 2.0


@dataclass(frozen=True)
class Kernel:
    """The covariance of the gains at two places: depth² · ((1 − rays) · exp(−distance / length) + rays · shadow).

    An antenna's pattern, and whatever stands near it, changes the gain all along a ray from the sensor. So `shadow`
    falls exponentially with the distance between the two places in bearing and in the logarithm of range.
    """

    depth: float
    rays: float
    length: float

    def between(self, first: Array, second: Array, sensor: Array | None) -> Array:
        """(a, b) for (a, 2) and (b, 2) points. A sensor that moves, None, has no rays."""
        plain = _decayed(first / self.length, second / self.length)
        if sensor is None or not self.rays:
            return self.depth**2 * plain
        shadow = _decayed(self._polar(first - sensor), self._polar(second - sensor))
        return self.depth**2 * (plain + self.rays * (shadow - plain))

    def _polar(self, offsets: Array) -> Array:
        ranges = np.hypot(np.hypot(*offsets.T), self.length / 4)[:, None]  # Right at the sensor all bearings are one.
        return np.hstack([offsets / ranges / _WIDTH, np.log(ranges) / _LENGTH])


def _decayed(first: Array, second: Array) -> Array:
    return np.exp(-cdist(first, second).clip(max=40))


class Layer:
    """One sensor's gain in dB. The unknowns are its values at the nodes around the places that it heard targets from.

    A reading depends on them through the signal law, which is linearised once, about a rough map. So sums of several
    targets, noise floors and all three scales come to one linear problem, y = J m + noise.
    """

    def __init__(self, grid: Grid, own: Dataset, law: Law, noise: Array, rough: Kernel, mean: Array) -> None:
        nodes, weights = grid.corners(np.where(own.present[..., None], own.targets, own.walk[0]))
        self.nodes, columns = np.unique(nodes, return_inverse=True)
        self._points, columns = grid.nodes[self.nodes], columns.reshape(nodes.shape)
        still = np.ptp(own.origins[:, :2], axis=0).max() < 2 * grid.spacing
        self._sensor = own.origins[0, :2] - grid.origin if still else None
        # Standing still repeats one error, so the readings of one stay in a cell count for less than their number.
        stays = np.concatenate([[0], (nodes[1:, :, 0] != nodes[:-1, :, 0]).any(axis=1).cumsum()])
        share = 1 / np.sqrt(1 + _ECHO * (np.bincount(stays)[stays] - 1))
        gains, unmapped, everything = np.zeros(len(self.nodes)), law.signals(own), np.ones(len(own), bool)
        unmapped = unmapped * 10 ** ((mean[nodes] * weights).sum(axis=2) / 10)
        linear = own.scale == "db" and own.targets.shape[1] == 1 and not law.backgrounds.any()
        for step in range(2 if linear else _STEPS + 1):
            if step:
                gains += (self.predicted([everything], rough)[0] - gains).clip(-10, 10)
            signals = unmapped * 10 ** ((gains[columns] * weights).sum(axis=2) / 10)
            weighted, slopes = residuals.linearised(own, signals.sum(axis=1) + law.backgrounds[own.sensors], noise)
            entries = ((share * slopes)[:, None] * signals / residuals.DB)[..., None] * weights
            starts = np.arange(len(own) + 1) * entries[0].size
            self._jacobian = sparse.csr_matrix((entries.ravel(), columns.ravel(), starts), (len(own), len(gains)))
            self._readings = share * weighted + self._jacobian @ gains

    def predicted(self, subsets: Sequence[Mask], kernel: Kernel, points: Array | None = None) -> Array:
        """The most probable gains at `points`, or at `nodes`: a row for each subset of the readings."""
        prior = kernel.between(self._points, self._points, self._sensor)
        loads = np.array([self._loads(used, prior) for used in subsets])
        return loads @ (prior if points is None else kernel.between(self._points, points, self._sensor))

    def _loads(self, used: Mask, prior: Array) -> Array:
        """(I + JᵀJ K)⁻¹ Jᵀy, which K turns into the gains. It is solved at the nodes that these readings touch."""
        jacobian, loads = self._jacobian[used], np.zeros(len(prior))
        seen = np.unique(jacobian.indices)
        system = (jacobian.T @ jacobian).tocsr()[seen][:, seen] @ prior[seen][:, seen] + np.eye(len(seen))
        loads[seen] = np.linalg.solve(system, (jacobian.T @ self._readings[used])[seen])
        return loads


class Kriging:
    """Every sensor's layer. Subsets are (n,) masks of the dataset's readings."""

    def __init__(
        self, grid: Grid, dataset: Dataset, law: Law, noise: Array, rough: Kernel, means: Array | None
    ) -> None:
        """`means` is (S, nodes) the gains expected before any reading, if not 0."""
        self._grid, self._dataset = grid, dataset
        self._means = np.zeros((len(dataset.ids), len(grid.nodes))) if means is None else means
        self._layers = {
            sensor: Layer(grid, dataset.take(rows), law, noise, rough, self._means[sensor])
            for sensor, rows in enumerate(dataset.rows)
            if len(rows)
        }

    def gains(self, subsets: Sequence[Mask], kernel: Kernel, everywhere: bool = True) -> Array:
        """(subsets, S, nodes) the most probable maps; unless `everywhere`, only where the readings were taken."""
        points = self._grid.nodes
        gains = np.zeros((len(subsets), len(self._dataset.ids), len(points)))
        for sensor, layer in self._layers.items():
            own = [used[self._dataset.rows[sensor]] for used in subsets]
            where = slice(None) if everywhere else layer.nodes
            gains[:, sensor, where] = layer.predicted(own, kernel, points if everywhere else None)
        return (gains + self._means) * self._grid.fade()
