"""The ensemble Rauch-Tung-Striebel smoother, for a state that holds all targets at once."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from kviff_ros.core.estimate import Estimate
from kviff_ros.core.readings import Array
from kviff_ros.filters.devices.transfer import fetch
from kviff_ros.filters.model import matrix_root
from kviff_ros.filters.rts import Transition, has_jumped, rts_correction
from kviff_ros.filters.stats.gaussian import sample_moments
from kviff_ros.models.floor import Floor
from kviff_ros.models.motion import Motion
from kviff_ros.models.site import Site
from kviff_ros.parameters.parameters import Parameters
from kviff_ros.parameters.plugins import load
from kviff_ros.tracking.smoothing import clouds
from kviff_ros.tracking.summed.state_layout import POSITION

_MOST_STEPS = 100  # of a state_model across a gap, as in its filter
_SAMPLES_PER_DIMENSION = 4  # With fewer particles than this, covariances between targets are mostly chance.


class _Smoothed(NamedTuple):
    """An estimate, its whole state's filtered mean, and the smoothed moments of that state."""

    estimate: Estimate
    filtered: Array
    mean: Array
    covariance: Array


class JointSmoother:
    """Summed readings tie the targets together, so what is learnt later of one corrects the others too."""

    def __init__(self, parameters: Parameters, site: Site, origin: Array, device: torch.device) -> None:
        self._model = load("state_model", parameters.state_model) if parameters.state_model else None
        self._motion, self._floor = Motion(parameters, device), Floor.of(site.plans[0], device)
        self._size = len(self._model.mean) if self._model else self._motion.size
        self._offset = np.pad(origin, (0, self._size))[: self._size]
        self._random = np.random.default_rng(parameters.filter.seed)

    def kept(self, estimate: Estimate) -> Estimate:
        return estimate

    def backward(self, estimates: Sequence[Estimate], count: int) -> list[Estimate]:
        done = list(estimates[:count])
        later: _Smoothed | None = None
        for index, estimate in reversed(list(enumerate(estimates))):
            if not len(estimate.table):
                later = None
                continue
            states = estimate.ensemble[..., : self._size].double()
            states = states + states.new_tensor(self._offset)
            smoothed = self._step(estimate, states, later)
            if index < count:
                done[index] = self._restated(states, smoothed)
            later = smoothed
        return done

    def _step(self, estimate: Estimate, states: Tensor, later: _Smoothed | None) -> _Smoothed:
        """One backward step, through the targets that are in both estimates and did not jump in between."""
        moved, noise = self._predicted(states, later.estimate.time - estimate.time if later else 0.0)
        n, count, size = states.shape
        (means,), (joint,) = fetch(*sample_moments(torch.cat([states, moved], 1).view(n, 1, -1)))
        trust = max(1 - _SAMPLES_PER_DIMENSION * count * size / n, 0.0)
        owners = np.tile(np.arange(count).repeat(size), 2)
        joint *= np.where(owners[:, None] == owners, 1.0, trust)
        now, then = slice(count * size), slice(count * size, None)
        mean, covariance = means[now], joint[now, now]
        if later is None:
            return _Smoothed(estimate, mean, mean, covariance)
        predicted, ahead = means[then], joint[then, then] + np.kron(np.eye(count), noise)
        _, here, there = np.intersect1d(estimate.table.ids, later.estimate.table.ids, return_indices=True)
        gaps = later.filtered.reshape(-1, size)[there] - predicted.reshape(-1, size)[here]
        linked = ~has_jumped(gaps, _diagonal_blocks(ahead, size)[here])
        here, there = ((size * targets[linked, None] + np.arange(size)).ravel() for targets in (here, there))
        transition = Transition(joint[now, then][:, here], predicted[here], ahead[np.ix_(here, here)])
        shift, narrowing = rts_correction(transition, later.mean[there], later.covariance[np.ix_(there, there)])
        return _Smoothed(estimate, mean, mean + shift, covariance + narrowing)

    def _predicted(self, states: Tensor, dt: float) -> tuple[Tensor, Array]:
        """(N, K, size) states moved on, and the covariance of the noise that each target has yet to get."""
        if self._model is None:
            return self._motion.move(states, dt), self._motion.covariance(dt)
        moved, noise = states[:, 0], np.zeros((self._size, self._size))
        for step in range(min(round(dt / self._motion.period), _MOST_STEPS)):
            kicks = self._random.normal(size=moved.shape) @ matrix_root(noise) if step else 0.0
            moved, noise = self._model.f(moved + moved.new_tensor(kicks)), self._model.process_covariance
        return moved[:, None], noise

    def _restated(self, states: Tensor, smoothed: _Smoothed) -> Estimate:
        """Each target's cloud keeps its shape, and is shifted and squeezed to the smoothed moments."""
        estimate, size = smoothed.estimate, self._size
        after = clouds.reshaped(states, smoothed.mean.reshape(-1, size), _diagonal_blocks(smoothed.covariance, size))
        if self._model is not None:
            ensemble = torch.cat([after, estimate.ensemble[..., size:]], 2)
            positions, covariances = fetch(*sample_moments(ensemble[..., POSITION]))
            table = replace(estimate.table, positions=positions, covariances=covariances)
            return replace(estimate, table=table, state=smoothed.mean, ensemble=ensemble)
        after = clouds.kept_free(states, after, self._floor)
        ensemble = (after - after.new_tensor(self._offset)).to(estimate.ensemble.dtype)
        return clouds.restated(estimate, ensemble, *clouds.shown_moments(after, self._motion))


def _diagonal_blocks(matrix: Array, size: int) -> Array:
    """Each target's own (K, size, size) covariance."""
    count = len(matrix) // size
    return matrix.reshape(count, size, count, size)[np.arange(count), :, np.arange(count)]
