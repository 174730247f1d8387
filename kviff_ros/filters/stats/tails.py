"""The law of a residual that has been divided by its noise."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from kviff_ros.accel.constants import IDLE
from kviff_ros.accel.dispatch import twinned

ROBUST_DOF = 4.0
"""The usual degrees of freedom for robust regression, which lose little on Gaussian noise."""

_RAREST = 1e-3  # The share of outliers never falls below this, so that the first one after a calm year is ignored.
_COMMONEST = 0.99  # Nor rises above this, so that a return to Gaussian noise can be seen.
_FIRST_SHARE, _FIRST_SEEN = 0.02, 20.0  # Outliers start rare, but one scan of them outweighs that.
_MEMORY = 500  # readings: enough to tell 1% from 0.1%, and few enough to follow a change
_COUNTED = 0.2  # of the readings. Counting them all would keep the early steps, which were judged with a poor share.
_LEAST_LOG = -50.0  # Of one channel's density. The clamps keep float32 clear of denormals and overflow.


@dataclass(frozen=True)
class Tails:
    """(1 − share) · N(0, 1) + share · Student-t(dof).

    Share 0 is Gaussian noise and share 1 is Student-t noise. With `seen` above 0 the share is learned, and `seen`
    is the number of readings that its present value stands for.
    """

    share: float = 0.0
    dof: float = 1.0
    seen: float = 0.0

    @classmethod
    def named(cls, name: str, dof: float = ROBUST_DOF) -> "Tails":
        """gaussian, student_t, or adaptive: a learned share of Cauchy noise."""
        return {"gaussian": cls(), "student_t": cls(1.0, dof), "adaptive": cls(_FIRST_SHARE, 1.0, _FIRST_SEEN)}[name]

    def log_prob(self, z: Tensor) -> Tensor:
        """The log density of (..., m) residuals, summed over the channels, up to a constant."""
        if self.share == 0:
            return -0.5 * z.square().sum(-1)
        peak = math.exp(math.lgamma((self.dof + 1) / 2) - math.lgamma(self.dof / 2)) * math.sqrt(2 / self.dof)
        if self.dof == 1 and self.share < 1:
            return log_cauchy_mixture(z, 1 - self.share, self.share * peak)
        squared = z.float().square()  # Single precision is ample here, and twice as fast.
        heavy = -student_loss(squared, self.dof)
        if self.share < 1:
            heavy = torch.logaddexp(heavy + math.log(self.share * peak / (1 - self.share)), squared * -0.5)
        return heavy.clamp_(min=_LEAST_LOG * (self.dof + 1)).sum(-1, dtype=torch.float64)

    def judge(self, residual: Tensor, spread: Tensor) -> tuple[Tensor, Tensor]:
        """`equivalent_noise`, with the chance that each channel's noise is from the heavy part."""
        noise, light = equivalent_noise(residual.square(), spread, *self.mixture(residual.device))
        return noise, 1 - light

    def mixture(self, device: torch.device) -> tuple[Tensor, Tensor]:
        """The law as Gaussians: their variances, and their log shares up to a constant. The first is the light part."""
        widths, log_shares, is_light = _components(self.dof, device)
        if self.share == 0:
            return widths[:1], log_shares[:1]
        return widths, log_shares.add(is_light, alpha=math.log(max(1 - self.share, 1e-12) / self.share))

    def learned(self, outlier_share: float, readings: int) -> "Tails":
        """One step of online expectation maximisation."""
        share = self.share + (outlier_share - self.share) * readings / (self.seen + readings)
        seen = min(self.seen + _COUNTED * readings, _MEMORY)
        return replace(self, share=min(max(share, _RAREST), _COMMONEST), seen=seen)


def student_loss(squared: Any, dof: float = ROBUST_DOF) -> Any:
    """Minus the log density of Student's t, up to a constant, at an array or a tensor of squared residuals."""
    log1p = torch.log1p if torch.is_tensor(squared) else np.log1p
    return (dof + 1) / 2 * log1p(squared / dof)


def student_weight(squared: Any, dof: float = ROBUST_DOF) -> Any:
    """The weights with which least squares has the same gradient as `student_loss`."""
    return (dof + 1) / (dof + squared)


def equivalent_noise(squared: Tensor, spread: Tensor, widths: Tensor, log_shares: Tensor) -> tuple[Tensor, Tensor]:
    """Each channel's noise variance for a Kalman step, and the chance that its noise is from the light part.

    A channel's noise-free residual is N(√squared, spread) before its own reading is used. The law is a mixture of
    Gaussians of many widths, and the reading says how likely each width is. The variance returned is the one whose
    Kalman gain is the average gain, so the step moves the mean as far as the true law would. Where it is too small
    beside the spread to matter for the mean, it would only blur the ensemble, and fades to 1.
    """
    precision = (spread[..., None] + widths).reciprocal_()
    fit = precision.log().addcmul_(squared[..., None], precision, value=-1)
    chances = log_shares.add(fit, alpha=0.5).softmax(-1)
    gain = precision.mul_(chances)
    noise = (gain @ widths).div_(gain.sum(-1))
    return (noise - 1).mul_(noise).div_(noise.add(spread, alpha=IDLE)).add_(1), chances[..., 0]


@twinned(lambda z, *_: z.ndim == 2 and z.dtype == torch.float64)
def log_cauchy_mixture(z: Tensor, light: float, heavy: float) -> Tensor:
    """Σ log(light · exp(−z² / 2) + heavy / (1 + z²)) over the last axis."""
    squared = z.float().square().clamp_(max=math.exp(-_LEAST_LOG))
    density = (squared * -0.5).clamp_(min=_LEAST_LOG).exp_().mul_(light)
    return density.add_(squared.add_(1).reciprocal_(), alpha=heavy).log_().sum(-1, dtype=torch.float64)


@lru_cache(maxsize=8)
def _components(dof: float, device: torch.device) -> tuple[Tensor, ...]:
    """Student's t is a Gaussian whose precision follows Gamma(dof / 2, rate dof / 2): a quadrature of that.

    The nodes are even around the peak, and then spread out as far as the largest residual that is let through.
    """
    step = min(1.0, math.sqrt(2 / dof))
    log_widths = np.concatenate([np.arange(-4, 6) * step, np.geomspace(6 * step, 60, 21)])
    log_shares = -dof / 2 * (log_widths + np.exp(-log_widths)) + np.log(np.gradient(log_widths))
    heavy = np.stack([np.exp(log_widths), log_shares - np.logaddexp.reduce(log_shares), 0 * log_shares])
    return torch.as_tensor(np.column_stack([[1.0, 0.0, 1.0], heavy]), device=device).unbind()
