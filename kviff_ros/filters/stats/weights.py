"""Importance weights: how even they are, tempering them, and resampling by them."""

from functools import cache

import torch
from torch import Tensor

from kviff_ros.accel.dispatch import twinned

_NEGLIGIBLE = -30.0  # The log of a weight that no longer counts, and whose square float32 still holds.


def effective_share(log_weights: Tensor) -> Tensor:
    """The effective sample size over the last axis, as a share of its length."""
    return log_weights.softmax(-1).square_().sum(-1).mul_(log_weights.shape[-1]).reciprocal_()


def temper(log_weights: Tensor, least_share: float) -> tuple[Tensor, Tensor]:
    """Raise (N,) weights to the highest power, up to 1, that leaves `least_share` of them effective.

    Also returns the (1,) effective share that they had before.
    """
    return tempered(log_weights, _powers(log_weights.device), least_share)


@twinned()
def tempered(log_weights: Tensor, powers: Tensor, least_share: float) -> tuple[Tensor, Tensor]:
    relative = (log_weights - log_weights.max()).float()
    shares = effective_share(torch.outer(powers, relative).clamp_(min=_NEGLIGIBLE))
    return log_weights * (powers * (shares >= least_share)).max(), shares[:1].double()


@cache
def _powers(device: torch.device) -> Tensor:
    """From 1 down in steps of √2. Weights that need less than the last are made even."""
    return torch.logspace(0, -12, 25, base=2, dtype=torch.float32, device=device)


def resample(particles: Tensor, log_weights: Tensor, generator: torch.Generator, n: int) -> Tensor:
    """Draw n by systematic resampling: the particle filter's update."""
    like = {"dtype": particles.dtype, "device": particles.device}
    marks = (torch.arange(n, **like) + torch.rand(1, generator=generator, **like)) / n  # type: ignore[call-overload]
    return particles[torch.searchsorted(log_weights.softmax(0).cumsum(0), marks).clamp_(max=len(particles) - 1)]
