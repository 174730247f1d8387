"""One pass of the iterated Kalman update: fit the sensors with a plane, and update the prediction through it.

Everything is in coordinates in which the prediction has mean 0 and covariance I. A belief is a Gaussian, given by
its (d,) mean and a (d, d) upper triangular root of its precision, rootᵀ root.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from kviff_ros.accel.dispatch import runs_compiled
from kviff_ros.accel.loops.regression import MISFIT, MOST_HALVINGS, SETTLED, compiled_pass
from kviff_ros.filters.stats.gaussian import cholesky, identity
from kviff_ros.filters.stats.tails import Tails

_SMALL = 300_000  # probes × dimensions × channels up to which torch's cost per call outweighs its faster products


class Beliefs(NamedTuple):
    """B beliefs about one update, each iterated from a start of its own.

    Attributes:
        mean, root: (B, d) and (B, d, d).
        last_mean: (B, d) where the last step that counted began.
        noise, surprise: (B, m) each channel's noise variance, 0 before the first pass, and its surprise.
        scores: (B, 4) how badly the last mean explained the prediction and the reading; how far the step from it
            went, squared; the share of the readings that the tails' heavy part accounts for; how often the step has
            been halved.
    """

    mean: Tensor
    root: Tensor
    last_mean: Tensor
    noise: Tensor
    surprise: Tensor
    scores: Tensor

    @classmethod
    def starting(cls, mean: Tensor, root: Tensor, channels: int) -> "Beliefs":
        mean, root = mean.contiguous(), root.contiguous()  # The compiled pass writes to their very memory.
        noise, surprise = mean.new_zeros(2, len(mean), channels)
        scores = mean.new_tensor([[math.inf, math.inf, 0.0, 0.0]] * len(mean))
        return cls(mean, root, mean.clone(), noise, surprise, scores)


def refit(sigma_points: Tensor, residuals: Tensor, beliefs: Beliefs, tails: Tails) -> None:
    """Make a pass, in place, from the (B, n, m) residuals of (n, d) white probes that each belief has placed.

    A belief that has settled stays as it is.
    """
    if runs_compiled(sigma_points) and sigma_points.numel() * residuals.shape[2] <= _SMALL:
        compiled_pass(sigma_points, residuals, *beliefs, *tails.mixture())
    else:
        torch_pass(sigma_points, residuals, beliefs, tails)


def torch_pass(sigma_points: Tensor, residuals: Tensor, beliefs: Beliefs, tails: Tails) -> None:
    step, d = _step(sigma_points, residuals, beliefs, tails), sigma_points.shape[1]
    last_cost, moved, _, halvings = beliefs.scores.T
    active = ~(moved < SETTLED * d)
    # Like Gauss-Newton, a step can overshoot.
    halve = active & (step.scores[:, 0] > last_cost + d / 2) & (halvings < MOST_HALVINGS)
    taken = active & ~halve
    beliefs.mean.lerp_(beliefs.last_mean, halve[:, None].double() / 2)
    halvings.add_(halve)
    for old, new in zip(beliefs, step, strict=True):
        old.copy_(torch.where(taken.view(-1, *[1] * (old.ndim - 1)), new, old))


def _step(sigma_points: Tensor, residuals: Tensor, beliefs: Beliefs, tails: Tails) -> Beliefs:
    # residual(x) ≈ offset + x @ slope. The probes are white, so least squares needs no solve.
    mean, root, centre = beliefs.mean, beliefs.root, residuals.mean(1)
    centred = residuals - centre[:, None]
    local, variance = (
        sigma_points.T @ centred / (len(sigma_points) - 1),
        centred.square_().sum(1) / (len(sigma_points) - 1),
    )
    misfit = MISFIT * (variance - local.square().sum(1)).clamp(min=0)
    slope = root.mT @ local
    offset = centre - (mean[:, None] @ slope)[:, 0]

    def posterior(noise: Tensor) -> tuple[Tensor, Tensor]:
        weighted = slope / (noise + misfit)[:, None]
        root = cholesky(torch.baddbmm(identity(sigma_points), weighted, slope.mT))
        return -torch.cholesky_solve(weighted @ offset[..., None], root, upper=True)[..., 0], root

    def judge(residual: Tensor, spread: Tensor) -> tuple[Tensor, Tensor]:
        # While most channels misfit, the ensemble is at fault and not they: only the worst count as outliers.
        if residual.shape[1] > 4:
            usual = (residual.square() / (1 + spread)).median(1, keepdim=True).values
            residual = residual / (usual / 2).clamp(min=1).sqrt()
        return tails.judge(residual, spread)

    noise = torch.where(beliefs.noise > 0, beliefs.noise, judge(centre, variance)[0])
    new_mean, new_root = posterior(noise)
    # What each channel's residual and its variance would be, had that channel been left out.
    spread = solve_triangular(new_root.mT, slope, upper=False).square_().sum(1)
    others = (1 - spread / (noise + misfit)).clamp(min=1e-9)
    residual, spread = (offset + (new_mean[:, None] @ slope)[:, 0]) / others, misfit + spread / others
    noise, heavy = judge(residual, spread)
    if tails.share:
        new_mean, new_root = posterior(noise)

    sharpness, new_sharpness = (part.diagonal(dim1=1, dim2=2).log() for part in (root, new_root))
    cost = 2.5 * ((centre.square() + variance) / 4).log1p().sum(1) + (mean.square() / 2 + sharpness).sum(1)
    shift = (new_root @ (new_mean - mean)[..., None])[..., 0]
    moved = (shift.square() + 4 * (new_sharpness - sharpness).square()).sum(1)
    scores = torch.stack([cost, moved, heavy.mean(1), torch.zeros_like(cost)], 1)
    return Beliefs(new_mean, new_root, mean.clone(), noise, residual / (1 + spread).sqrt(), scores)
