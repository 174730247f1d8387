"""Kriging of each sensor's residual onto a grid, in the very form in which the tracker reads it back."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import cho_factor, cho_solve
from scipy.spatial.distance import cdist

from kviff_ros.calibration.data.dataset import Dataset, Index
from kviff_ros.calibration.fitting import residuals
from kviff_ros.calibration.fitting.law import Law
from kviff_ros.core.readings import Array

MAP_VALUES = 40_000  # The map stands inline in the parameter file.
_WALKED_NODES = 500  # The cost of kriging is the cube of this.
_MARGIN = 0.2  # of the walk's longer side: room for the map to fade out
_STEPS = 3
_ECHO = 0.2  # the correlation of two errors during one stay in a cell


@dataclass(frozen=True, eq=False)
class Grid:
    """Nodes at origin + spacing · (column, row), numbered row after row."""

    origin: Array
    spacing: float
    shape: tuple[int, int]

    @classmethod
    def around(cls, walk: Array, layers: int) -> "Grid":
        """The finest affordable grid around (w, 2) points that are not all at one place."""
        side = float(np.ptp(walk, axis=0).max())
        low, size = walk.min(axis=0) - _MARGIN * side, np.ptp(walk, axis=0) + 2 * _MARGIN * side
        spacing = float(np.sqrt(size.prod() / max(MAP_VALUES / layers, 64)))
        while True:
            columns, rows = np.ceil(size / spacing).astype(int) + 1
            grid = cls(low, spacing, (int(rows), int(columns)))
            if len(np.unique(grid.corners(walk)[0])) <= _WALKED_NODES:
                return grid
            spacing *= 1.1

    @property
    def nodes(self) -> Array:
        """(rows · columns, 2), from the origin."""
        return self.spacing * np.indices(self.shape, float).reshape(2, -1).T[:, ::-1]

    def corners(self, points: Array) -> tuple[Index, Array]:
        """The four nodes around each of (..., 2) points, and their bilinear weights."""
        rows, columns = self.shape
        place = ((points - self.origin) / self.spacing).clip(0, [columns - 1, rows - 1])
        cell = place.astype(np.intp).clip(0, [columns - 2, rows - 2])
        u, v = np.moveaxis(place - cell, -1, 0)
        nodes = (cell[..., 1] * columns + cell[..., 0])[..., None] + np.array([0, 1, columns, columns + 1])
        return nodes, np.stack([(1 - u) * (1 - v), u * (1 - v), (1 - u) * v, u * v], axis=-1)

    def read(self, layers: Array, dataset: Dataset) -> Array:
        """(n, K) each reading's own layer of (S, nodes) values, where the targets were."""
        nodes, weights = self.corners(np.where(dataset.present[..., None], dataset.targets, self.origin))
        return (layers[dataset.sensors[:, None, None], nodes] * weights).sum(axis=2)

    def fade(self) -> Array:
        """(nodes,) 1 over the walk, falling to 0 at the border, beyond which the tracker keeps the border's value."""
        inward = np.minimum(self.nodes, self.nodes[-1] - self.nodes).min(axis=1)
        return (inward / (self.nodes[-1].max() * _MARGIN / (1 + 2 * _MARGIN) / 1.5)).clip(0, 1)


class Kriging:
    """A Gaussian process per sensor with covariance depth² · exp(−distance / length), in dB of gain.

    The unknowns are its values at the nodes that the walk touches. A reading depends on them through the signal
    law, so sums of several targets, noise floors and all three scales are handled by a few Gauss-Newton steps.
    """

    def __init__(self, grid: Grid, walk: Array, length: float) -> None:
        self.grid, self.length = grid, length
        self._walked = np.unique(grid.corners(walk)[0])
        correlation = np.exp(-cdist(grid.nodes, grid.nodes[self._walked]) / length)
        self._precision = np.linalg.inv(correlation[self._walked])
        self._outward = correlation @ self._precision * grid.fade()[:, None]
        self._unexplained = 1 - (self._outward * correlation).sum(axis=1)

    def fit(self, dataset: Dataset, law: Law, noise: Array, depth: float) -> Array:
        """(S, nodes) the most probable map."""
        layers, prior = np.zeros((len(dataset.ids), len(self._walked))), self._precision / depth**2
        for sensor, rows in enumerate(dataset.rows):
            own = dataset.take(rows)
            for _ in range(_STEPS if len(rows) else 0):
                information, pull = self._equations(own, law, noise, layers[sensor])
                factor = cho_factor(information + prior, overwrite_a=True, check_finite=False)
                step = cho_solve(factor, pull - prior @ layers[sensor], check_finite=False)
                layers[sensor] += step.clip(-10, 10)
                if np.abs(step).max() < 1.5:  # Over so few dB the law is as good as linear.
                    break
        return layers @ self._outward.T

    def _equations(self, own: Dataset, law: Law, noise: Array, layer: Array) -> tuple[Array, Array]:
        """What one sensor's readings say about its layer: JᵀJ and Jᵀe."""
        nodes, weights = self.grid.corners(np.where(own.present[..., None], own.targets, self.grid.origin))
        columns = np.searchsorted(self._walked, nodes).clip(max=len(layer) - 1)
        signals = law.signals(own) * 10 ** ((layer[columns] * weights).sum(axis=2) / 10)
        weighted, slopes = residuals.linearised(own, signals.sum(axis=1) + law.backgrounds[own.sensors], noise)
        share = self._shares(nodes[..., 0])
        entries = ((share * slopes)[:, None] * signals / residuals.DB)[..., None] * weights
        starts = np.arange(len(own) + 1) * entries[0].size
        jacobian = sparse.csr_matrix((entries.ravel(), columns.ravel(), starts), (len(own), len(layer)))
        return (jacobian.T @ jacobian).toarray(), jacobian.T @ (share * weighted)

    @staticmethod
    def _shares(cells: Index) -> Array:
        """Standing still repeats one error, so the readings of one stay in a cell count for less than their number."""
        stays = np.concatenate([[0], (cells[1:] != cells[:-1]).any(axis=1).cumsum()])
        return 1 / np.sqrt(1 + _ECHO * (np.bincount(stays)[stays] - 1))

    def doubt(self, dataset: Dataset, law: Law, noise: Array, depth: float) -> Array:
        """(nodes,) the share of the map's variance that the walk leaves unknown, for the average sensor."""
        heard = [rows for rows in dataset.rows if len(rows)]
        zeros = np.zeros(len(self._walked))
        information = sum(self._equations(dataset.take(rows), law, noise, zeros)[0] for rows in heard) / len(heard)
        covariance = np.linalg.inv(information * depth**2 + self._precision)
        return (self._unexplained + ((self._outward @ covariance) * self._outward).sum(axis=1)).clip(0, 1)
