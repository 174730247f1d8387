"""Importance weights: how even they are, tempering them, resampling by them, and the moments that they give.

Particles run along the last axis, after any batch axes, in float32 or float64. Nothing here waits for a device.
"""

from functools import cache

import torch
from torch import Tensor

from kviff_ros.accel.dispatch import twinned

_NEGLIGIBLE = -30.0  # The log of a weight that no longer counts, and whose square float32 still holds.
_WHOLE = 2.0**40  # A weight of 1 as an integer. Millions of such weights still sum within int64.


def normalised(log_weights: Tensor) -> Tensor:
    """Weights that sum to 1. None is so small that it is a denormal number, which would slow a CPU down."""
    return (log_weights - log_weights.amax(-1, keepdim=True)).clamp_(min=_NEGLIGIBLE).softmax(-1)


def effective_share(weights: Tensor) -> Tensor:
    """The (..., 1) effective sample size of normalised weights, as a share of their number."""
    return weights.square().sum(-1, keepdim=True).mul_(weights.shape[-1]).reciprocal_()


def tempered(log_weights: Tensor, least_share: float) -> Tensor:
    """The log of the weights raised to the highest power, up to 1, that leaves `least_share` of them effective."""
    rows = log_weights.reshape(-1, log_weights.shape[-1]).double()
    return tempering(rows, least_share)[0].to(log_weights.dtype).view(log_weights.shape)


def tempering(log_weights: Tensor, least_share: float) -> tuple[Tensor, Tensor]:
    """`tempered` for (B, N) float64 rows, with the (B,) effective shares that they had before."""
    return tempered_rows(log_weights, _powers(log_weights.device), least_share)


@twinned()
def tempered_rows(log_weights: Tensor, powers: Tensor, least_share: float) -> tuple[Tensor, Tensor]:
    relative = log_weights - log_weights.amax(1, keepdim=True)
    trials = (powers[:, None] * relative.float()[:, None]).clamp_(min=_NEGLIGIBLE)
    shares = effective_share(trials.softmax(2))[..., 0]
    power = torch.where(shares >= least_share, powers, powers[-1]).amax(1, keepdim=True)
    return relative * power, shares[:, 0].double()


@cache
def _powers(device: torch.device) -> Tensor:
    """The powers that are tried: from 1 down in steps of √2. The last serves weights that need less still."""
    return torch.logspace(0, -12, 25, base=2, dtype=torch.float32, device=device)


def resampled_indices(weights: Tensor, offset: Tensor, count: int) -> Tensor:
    """Systematic resampling: (..., count) rising indices, drawn at the marks (i + offset) / count.

    `offset` is (..., 1) and uniform in [0, 1). The weights are at most 1, and need not sum to 1. They are summed as
    integers, because a cumulative sum of floats differs from run to run on a GPU.
    """
    totals = (weights * _WHOLE).cumsum(-1, dtype=torch.int64).double()
    marks_passed = torch.addcdiv(-offset, totals, totals[..., -1:], value=count).ceil_().long().clamp_(0, count)
    # The index at a mark is the number of particles that end before it. Counting them is faster than a search.
    ending = marks_passed.new_zeros(*weights.shape[:-1], count + 1)
    ending.scatter_add_(-1, marks_passed, torch.ones_like(marks_passed))
    return ending[..., :count].cumsum(-1).clamp_(max=weights.shape[-1] - 1)


def resample(particles: Tensor, log_weights: Tensor, generator: torch.Generator, count: int) -> Tensor:
    """Draw `count` of (N, d) particles by their (N,) log weights: the particle filter's update."""
    offset = torch.rand(1, generator=generator, dtype=particles.dtype, device=particles.device)
    return particles.index_select(0, resampled_indices(log_weights.softmax(0), offset, count))


def moments(states: Tensor, weights: Tensor | float) -> tuple[Tensor, Tensor]:
    """The (..., d, 1) means and (..., d, d) covariances of (..., d, N) states with (..., 1, N) normalised weights."""
    mean = (states * weights).sum(-1, keepdim=True)
    centred = states - mean
    return mean, (centred * weights) @ centred.mT
