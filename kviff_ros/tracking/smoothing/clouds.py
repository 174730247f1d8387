"""Clouds of particles: their moments, giving them others, and the way back to an estimate."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from kviff_ros.core.estimate import Estimate
from kviff_ros.core.readings import Array
from kviff_ros.models.floor import Floor
from kviff_ros.models.motion import Motion


def covariance(a: Tensor, b: Tensor) -> Tensor:
    """(..., s, t) between (..., N, s) and (..., N, t) samples."""
    return (a - a.mean(-2, keepdim=True)).mT @ (b - b.mean(-2, keepdim=True)) / (a.shape[-2] - 1)


def definite(matrices: Tensor) -> Tensor:
    """(K, s, s) covariances that can be inverted, even of copies of one particle or of a velocity that is always 0."""
    diagonal = matrices.diagonal(dim1=1, dim2=2).abs()
    return (matrices + matrices.mT) / 2 + torch.diag_embed(1e-7 * diagonal + 1e-12 * diagonal.amax(1, True) + 1e-24)


def reshaped(states: Tensor, mean: Tensor, spread: Tensor) -> Tensor:
    """(K, N, s) clouds, shifted and squeezed to (K, 1, s) means and (K, s, s) covariances."""
    old, (new, failed) = (
        torch.linalg.cholesky_ex(definite(covariance(states, states))).L,
        torch.linalg.cholesky_ex(definite(spread)),
    )
    new = torch.where(failed[:, None, None] > 0, old, new)  # Rounding can leave less than no spread.
    return (states - states.mean(1, keepdim=True)) @ torch.linalg.solve_triangular(old.mT, new.mT, upper=True) + mean


def kept_free(before: Tensor, after: Tensor, floor: Floor | None) -> Tensor:
    """(K, N, s) states `after` a move, in which no particle has gone from free space into a wall."""
    if floor is None:
        return after
    positions = torch.where(
        floor.blocked(before[..., :2])[..., None], after[..., :2], floor.nearest_free(after[..., :2])
    )
    return torch.cat([positions, after[..., 2:]], 2)


def shown_moments(states: Tensor, motion: Motion) -> tuple[Array, Array]:
    """The (K, 4) means and (K, 4, 4) covariances of the position and the velocity of (K, N, size) states."""
    shown = torch.cat([states[..., :2], motion.velocity(states)], 2)
    both = torch.cat([shown.mean(1, keepdim=True), covariance(shown, shown)], 1).cpu().numpy()
    return both[:, 0], both[:, 1:] * (1 + 1e-9 * np.eye(4)) + 1e-24 * np.eye(4)


def restated(estimate: Estimate, ensemble: Tensor, means: Array, covariances: Array) -> Estimate:
    """The estimate with another (N, K, size) ensemble, and its `shown_moments`."""
    table = replace(
        estimate.table,
        positions=means[:, :2],
        covariances=covariances[:, :2, :2],
        velocities=means[:, 2:],
        velocity_covariances=covariances[:, 2:, 2:],
    )
    return replace(estimate, table=table, state=means[:, : ensemble.shape[2]].ravel(), ensemble=ensemble)


def jump_limit(size: int) -> float:
    """The squared Mahalanobis distance from a prediction past which a state has jumped: chance gives 1 in 100,000."""
    return size + 4 * (2 * size) ** 0.5 + 13
