"""Clouds of particles: giving them the smoothed moments, and the way back to an estimate."""

from dataclasses import replace

import torch
from torch import Tensor

from kviff_ros.core.estimate import Estimate
from kviff_ros.core.readings import Array
from kviff_ros.filters.devices.transfer import fetch
from kviff_ros.filters.rts import definite
from kviff_ros.filters.stats.gaussian import sample_moments
from kviff_ros.models.floor import Floor
from kviff_ros.models.motion import Motion
from kviff_ros.tracking.summed.state_layout import POSITION, VELOCITY


def reshaped(states: Tensor, means: Array, covariances: Array) -> Tensor:
    """(N, K, s) clouds, shifted and squeezed to (K, s) means and (K, s, s) covariances."""
    centre, spread = sample_moments(states)
    old = torch.linalg.cholesky_ex(spread, upper=True).L
    new, failed = torch.linalg.cholesky_ex(states.new_tensor(definite(covariances)), upper=True)
    new = torch.where(failed[:, None, None] > 0, old, new)  # Rounding can leave less than no spread.
    squeeze = torch.linalg.solve_triangular(old, new, upper=True)
    return ((states - centre).transpose(0, 1) @ squeeze).transpose(0, 1) + states.new_tensor(means)


def kept_free(before: Tensor, after: Tensor, floor: Floor | None) -> Tensor:
    """(..., s) states `after` a move, in which no particle has gone from free space into a wall."""
    if floor is None:
        return after
    was_blocked = floor.blocked(before[..., POSITION])[..., None]
    positions = torch.where(was_blocked, after[..., POSITION], floor.nearest_free(after[..., POSITION]))
    return torch.cat([positions, after[..., VELOCITY]], -1)


def shown_moments(states: Tensor, motion: Motion) -> list[Array]:
    """The (K, 4) means and (K, 4, 4) covariances of the position and the velocity of (N, K, size) states."""
    return fetch(*sample_moments(torch.cat([states[..., POSITION], motion.velocity(states)], 2)))


def restated(estimate: Estimate, ensemble: Tensor, means: Array, covariances: Array) -> Estimate:
    """The estimate with another (N, K, size) ensemble, and its `shown_moments`."""
    table = replace(
        estimate.table,
        positions=means[:, POSITION],
        covariances=covariances[:, POSITION, POSITION],
        velocities=means[:, VELOCITY],
        velocity_covariances=covariances[:, VELOCITY, VELOCITY],
    )
    return replace(estimate, table=table, state=means[:, : ensemble.shape[2]].ravel(), ensemble=ensemble)
