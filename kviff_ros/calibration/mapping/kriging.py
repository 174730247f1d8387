"""Kriging of each sensor's residual onto a grid (Gaussian-process regression; Rasmussen and Williams 2006)."""

from functools import lru_cache

import numpy as np
from scipy import sparse
from scipy.linalg import cho_factor, cho_solve
from scipy.spatial.distance import cdist

from kviff_ros.calibration.data.dataset import Dataset, Mask
from kviff_ros.calibration.fitting import residuals
from kviff_ros.calibration.fitting.law import Law
from kviff_ros.calibration.mapping.grid import Grid
from kviff_ros.core.readings import Array

_ECHO = 0.2  # the correlation of two errors during one stay in a cell
_STEPS = 3


class Kriging:
    """A Gaussian process per sensor with covariance depth² · exp(−distance / length), in dB of gain.

    The unknowns are its values at the nodes that the walk touches. A reading depends on them through the signal law,
    which is linearised once, about a rough map. So sums of several targets, noise floors and all three scales come to
    one linear problem, of which any subset of the readings can be solved quickly.
    """

    def __init__(self, grid: Grid, dataset: Dataset, law: Law, noise: Array, length: float, depth: float) -> None:
        """`length` and `depth` are those of the rough map."""
        self.grid, self._dataset = grid, dataset
        self._walked = np.unique(grid.corners(dataset.walk)[0])
        self._distances = cdist(grid.nodes, grid.nodes[self._walked])
        self._prior = lru_cache(3)(self._prior_of)
        layers, everything = np.zeros((len(dataset.ids), len(self._walked))), np.ones(len(dataset), bool)
        for _ in range(_STEPS):
            self._linearise(law, noise, layers)
            layers += (self._solved(everything, length, depth) - layers).clip(-10, 10)
        self._linearise(law, noise, layers)

    def fit(self, used: Mask, length: float, depth: float) -> Array:
        """(S, nodes) the most probable map, given the readings `used`."""
        return self._solved(used, length, depth) @ self._prior(length)[1].T

    def doubt(self, used: Mask, length: float, depth: float) -> Array:
        """(nodes,) the share of the map's variance that those readings leave unknown, for a sensor that hears there."""
        precision, outward, unexplained = self._prior(length)
        equations = [self._equations(sensor, used)[0] for sensor in self._jacobians]
        hearing = sum((information.diagonal() > 0 for information in equations), np.zeros(len(precision))).clip(1)
        information = sum(equations).toarray() / np.sqrt(np.outer(hearing, hearing))
        covariance = np.linalg.inv(information * depth**2 + precision)
        return (unexplained + ((outward @ covariance) * outward).sum(axis=1)).clip(0, 1)

    def _prior_of(self, length: float) -> tuple[Array, Array, Array]:
        """The walked nodes' precision, what carries their values to all nodes, and the variance that this leaves."""
        correlation = np.exp(-self._distances / length)
        precision = np.linalg.inv(correlation[self._walked])
        outward = correlation @ precision * self.grid.fade()[:, None]
        return precision, outward, 1 - (outward * correlation).sum(axis=1)

    def _solved(self, used: Mask, length: float, depth: float) -> Array:
        layers, prior = np.zeros((len(self._dataset.ids), len(self._walked))), self._prior(length)[0] / depth**2
        for sensor in self._jacobians:
            information, pull = self._equations(sensor, used)
            entries, normal = information.tocoo(), prior.copy()
            normal[entries.row, entries.col] += entries.data
            layers[sensor] = cho_solve(cho_factor(normal.T, overwrite_a=True, check_finite=False), pull)
        return layers

    def _equations(self, sensor: int, used: Mask) -> tuple[sparse.csr_matrix, Array]:
        """What one sensor's readings say about its layer: JᵀJ and Jᵀy."""
        chosen = used[self._dataset.rows[sensor]]
        jacobian = self._jacobians[sensor][chosen]
        return jacobian.T @ jacobian, jacobian.T @ self._targets[sensor][chosen]

    def _linearise(self, law: Law, noise: Array, layers: Array) -> None:
        self._jacobians: dict[int, sparse.csr_matrix] = {}
        self._targets: dict[int, Array] = {}
        for sensor, rows in enumerate(self._dataset.rows):
            if not len(rows):
                continue
            own, layer = self._dataset.take(rows), layers[sensor]
            nodes, weights = self.grid.corners(np.where(own.present[..., None], own.targets, self.grid.origin))
            columns = np.searchsorted(self._walked, nodes).clip(max=len(layer) - 1)
            signals = law.signals(own) * 10 ** ((layer[columns] * weights).sum(axis=2) / 10)
            weighted, slopes = residuals.linearised(own, signals.sum(axis=1) + law.backgrounds[sensor], noise)
            # Standing still repeats one error, so the readings of one stay in a cell count for less than their number.
            stays = np.concatenate([[0], (nodes[1:, :, 0] != nodes[:-1, :, 0]).any(axis=1).cumsum()])
            share = 1 / np.sqrt(1 + _ECHO * (np.bincount(stays)[stays] - 1))
            entries = ((share * slopes)[:, None] * signals / residuals.DB)[..., None] * weights
            starts = np.arange(len(own) + 1) * entries[0].size
            jacobian = sparse.csr_matrix((entries.ravel(), columns.ravel(), starts), (len(own), len(layer)))
            self._jacobians[sensor], self._targets[sensor] = jacobian, share * weighted + jacobian @ layer
