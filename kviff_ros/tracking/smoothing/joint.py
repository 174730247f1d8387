"""The ensemble Rauch-Tung-Striebel smoother, for a state that holds all targets at once."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from kviff_ros.core.estimate import Estimate
from kviff_ros.core.readings import Array
from kviff_ros.filters.model import matrix_root
from kviff_ros.models.floor import Floor
from kviff_ros.models.floor_plan import FloorPlan
from kviff_ros.models.motion import Motion
from kviff_ros.parameters.parameters import Parameters
from kviff_ros.parameters.plugins import load
from kviff_ros.tracking.smoothing import clouds

_MOST_STEPS = 100  # of a state_model across a gap, as in its filter
_SAMPLES_PER_DIMENSION = 4  # With fewer particles than this, covariances between targets are mostly chance.


class JointSmoother:
    """Summed readings tie the targets together, so what is learnt later of one corrects the others too."""

    def __init__(self, parameters: Parameters, plan: FloorPlan | None, origin: Array, device: torch.device) -> None:
        self._model = load("state_model", parameters.state_model) if parameters.state_model else None
        self._motion, self._floor = Motion(parameters, device), None if plan is None else Floor(plan, device)
        self._size = len(self._model.mean) if self._model else self._motion.size
        self._offset = np.pad(origin, (0, self._size))[: self._size]
        self._random = np.random.default_rng(parameters.filter.seed)

    def kept(self, estimate: Estimate) -> Estimate:
        return estimate

    def backward(self, estimates: Sequence[Estimate], count: int) -> list[Estimate]:
        size, done = self._size, []
        later: tuple[Estimate, Array, Array, Array] | None = None  # With its filtered mean, and smoothed moments.
        for index, estimate in reversed(list(enumerate(estimates))):
            if not len(estimate.table):
                later = None
                done += [estimate] * (index < count)
                continue
            states = estimate.ensemble[..., :size].double()
            states = states + states.new_tensor(self._offset)
            moved, noise = self._predicted(states, later[0].time - estimate.time if later else 0.0)
            (filtered, predicted), (spread, cross, ahead) = _moments(states, moved)
            mean, narrowed = filtered, spread
            if later:
                ahead += np.kron(np.eye(len(estimate.table)), noise)
                here, there = _linked(estimate, later[0], predicted, later[1], ahead, size)
                ahead = ahead[np.ix_(here, here)]
                gain = np.linalg.solve(_definite(ahead), cross[:, here].T).T
                mean = filtered + gain @ (later[2][there] - predicted[here])
                narrowed = spread + gain @ (later[3][np.ix_(there, there)] - ahead) @ gain.T
            if index < count:
                done.append(self._restated(estimate, states, mean, narrowed) if later else estimate)
            later = estimate, filtered, mean, narrowed
        return done[::-1]

    def _predicted(self, states: Tensor, dt: float) -> tuple[Tensor, Array]:
        """(N, K, size) states moved on, and the covariance of the noise that each target has yet to get."""
        if self._model is None:
            return self._motion.move(states, dt), self._motion.covariance(dt)
        moved, noise = states[:, 0], np.zeros((self._size, self._size))
        for step in range(min(round(dt / self._motion.period), _MOST_STEPS)):
            kicks = self._random.normal(size=moved.shape) @ matrix_root(noise) if step else 0.0
            moved, noise = self._model.f(moved + moved.new_tensor(kicks)), self._model.process_covariance
        return moved[:, None], noise

    def _restated(self, estimate: Estimate, states: Tensor, mean: Array, narrowed: Array) -> Estimate:
        """Each target's cloud keeps its shape, and is shifted and squeezed to the smoothed moments."""
        size, before = self._size, states.transpose(0, 1)
        moments = mean.reshape(-1, 1, size), _each(narrowed, size)
        after = clouds.reshaped(before, *map(states.new_tensor, moments))
        if self._model is not None:
            shown, ensemble, table = min(size, 2), estimate.ensemble.clone(), estimate.table
            positions, covariances = table.positions.copy(), table.covariances.copy()
            positions[0, :shown], covariances[0, :shown, :shown] = mean[:shown], _definite(narrowed)[:shown, :shown]
            ensemble[:, 0, :size] = after[0]
            table = replace(table, positions=positions, covariances=covariances)
            return replace(estimate, table=table, state=mean, ensemble=ensemble)
        after = clouds.kept_free(before, after, self._floor)
        ensemble = (after - after.new_tensor(self._offset)).transpose(0, 1).to(estimate.ensemble.dtype)
        return clouds.restated(estimate, ensemble, *clouds.shown_moments(after, self._motion))


def _moments(states: Tensor, moved: Tensor) -> tuple[list[Array], list[Array]]:
    """The two means, and the covariances of the first, between the two, and of the second, of (N, K, size) samples."""
    n, count, size = states.shape
    both, d = torch.cat([states.flatten(1), moved.flatten(1)], 1), count * size
    fetched = torch.cat([both.mean(0, keepdim=True), clouds.covariance(both, both)]).cpu().numpy()
    trust = max(1 - _SAMPLES_PER_DIMENSION * d / n, 0.0)
    taper = trust + (1 - trust) * np.kron(np.eye(count), np.ones((size, size)))
    blocks = fetched[1 : d + 1, :d], fetched[1 : d + 1, d:], fetched[d + 1 :, d:]
    return np.split(fetched[0], 2), [block * taper for block in blocks]


def _linked(
    estimate: Estimate, later: Estimate, predicted: Array, found: Array, ahead: Array, size: int
) -> tuple[np.ndarray, np.ndarray]:
    """The dimensions, in each of two states, of the targets that are in both and did not jump in between."""
    _, here, there = np.intersect1d(estimate.table.ids, later.table.ids, return_indices=True)
    gaps = (found.reshape(-1, size)[there] - predicted.reshape(-1, size)[here])[..., None]
    distances = (gaps * np.linalg.solve(_definite(_each(ahead, size)[here]), gaps)).sum(axis=(1, 2))
    here, there = (
        (size * rows[distances < clouds.jump_limit(size), None] + np.arange(size)).ravel() for rows in (here, there)
    )
    return here, there


def _each(matrix: Array, size: int) -> Array:
    """(K, size, size) the blocks on the diagonal."""
    count = len(matrix) // size
    return matrix.reshape(count, size, count, size)[np.arange(count), :, np.arange(count)]


def _definite(matrices: Array) -> Array:
    identity = np.eye(matrices.shape[-1])
    return (matrices + matrices.swapaxes(-1, -2)) / 2 * (1 + 1e-9 * identity) + 1e-24 * identity
