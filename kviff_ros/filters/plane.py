"""One pass of the iterated Kalman update: fit the sensors with a plane, and update the prediction through it.

Everything is in coordinates in which the prediction has mean 0 and covariance I. A belief is a Gaussian, given by
its (d,) mean and a (d, d) upper triangular root of its precision, rootᵀ root.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from kviff_ros.filters.gaussian import cholesky, identity
from kviff_ros.filters.kernel import runs_compiled
from kviff_ros.filters.plane_cpu import MISFIT, compiled_pass
from kviff_ros.filters.tails import Tails

_SMALL = 300_000  # probes × dimensions × channels up to which torch's cost per call outweighs its faster products


class Pass(NamedTuple):
    """The new belief, each channel's noise variance and surprise, and three scalars.

    `scores` holds how badly the old belief explained the prediction and the reading; how far the new one is from
    it, squared; and the share of the readings that the tails' heavy part accounts for.
    """

    mean: Tensor
    root: Tensor
    noise: Tensor
    surprise: Tensor
    scores: Tensor


def refit(probes: Tensor, residuals: Tensor, mean: Tensor, root: Tensor, noise: Tensor, tails: Tails) -> Pass:
    """Make a pass from the (n, m) residuals of (n, d) white probes that were placed by the belief `mean`, `root`.

    `noise` is the last pass's, or empty on the first.
    """
    if runs_compiled(probes) and probes.numel() * residuals.shape[1] <= _SMALL:
        arrays = (tensor.contiguous().numpy() for tensor in (probes, residuals, mean, root, noise))
        return Pass(*map(torch.from_numpy, compiled_pass(*arrays, *tails.mixture())))
    return torch_pass(probes, residuals, mean, root, noise, tails)


def torch_pass(probes: Tensor, residuals: Tensor, mean: Tensor, root: Tensor, noise: Tensor, tails: Tails) -> Pass:
    # residual(x) ≈ offset + x @ slope. The probes are white, so least squares needs no solve.
    centre = residuals.mean(0)
    centred = residuals - centre
    local, variance = probes.T @ centred / (len(probes) - 1), centred.square_().sum(0) / (len(probes) - 1)
    misfit = MISFIT * (variance - local.square().sum(0)).clamp(min=0)
    slope = root.T @ local
    offset = centre - mean @ slope

    def posterior(noise: Tensor) -> tuple[Tensor, Tensor]:
        weighted = slope / (noise + misfit)
        root = cholesky(torch.addmm(identity(probes), weighted, slope.T))
        return -torch.cholesky_solve(weighted @ offset[:, None], root, upper=True)[:, 0], root

    def judge(residual: Tensor, spread: Tensor) -> tuple[Tensor, Tensor]:
        # While most channels misfit, the ensemble is at fault and not they: only the worst count as outliers.
        if len(residual) > 4:
            residual = residual / ((residual.square() / (1 + spread)).median() / 2).clamp(min=1).sqrt()
        return tails.judge(residual, spread)

    noise = noise if len(noise) else judge(centre, variance)[0]
    new_mean, new_root = posterior(noise)
    # What each channel's residual and its variance would be, had that channel been left out.
    spread = solve_triangular(new_root.T, slope, upper=False).square_().sum(0)
    others = (1 - spread / (noise + misfit)).clamp(min=1e-9)
    residual, spread = (offset + new_mean @ slope) / others, misfit + spread / others
    noise, heavy = judge(residual, spread)
    if tails.share:
        new_mean, new_root = posterior(noise)

    cost = 2.5 * ((centre.square() + variance) / 4).log1p().sum() + mean @ mean / 2 + root.diagonal().log().sum()
    shift, growth = new_root @ (new_mean - mean), (new_root.diagonal() / root.diagonal()).log()
    scores = torch.stack([cost, (shift @ shift + 4 * (growth @ growth)), heavy.mean()])
    return Pass(new_mean, new_root, noise, residual / (1 + spread).sqrt(), scores)
