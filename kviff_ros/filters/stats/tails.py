"""The law of a residual that has been divided by its noise."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from kviff_ros.accel.dispatch import runs_compiled
from kviff_ros.accel.loops.regression import IDLE
from kviff_ros.accel.loops.weights import log_cauchy_mixture

_RAREST = 1e-3  # The share of outliers never falls below this, so that the first one after a calm year is ignored.
_MEMORY = 500  # readings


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
    def named(cls, name: str, dof: float = 4.0) -> "Tails":
        """gaussian, student_t, or adaptive: a learned share of Cauchy noise."""
        return {"gaussian": cls(), "student_t": cls(1.0, dof), "adaptive": cls(0.02, 1.0, 20.0)}[name]

    def log_prob(self, z: Tensor) -> Tensor:
        """The log density of (..., m) residuals, summed over the channels, up to a constant."""
        if self.share == 0:
            return -0.5 * z.square().sum(-1)
        peak = math.exp(math.lgamma((self.dof + 1) / 2) - math.lgamma(self.dof / 2)) * math.sqrt(2 / self.dof)
        if self.dof == 1 and self.share < 1 and z.ndim == 2 and runs_compiled(z):
            return log_cauchy_mixture(z, 1 - self.share, self.share * peak)
        # Single precision is ample here and twice as fast; the clamps keep it clear of denormals and overflow.
        squared = z.float().square()
        light = squared.clamp(max=120.0).mul_(-0.5).exp_()
        heavy = squared.div_(self.dof).log1p_().mul_(-(self.dof + 1) / 2)
        if self.share < 1:
            heavy = heavy.clamp_(min=-50.0).exp_().mul_(self.share * peak).add_(light, alpha=1 - self.share).log_()
        return heavy.clamp_(min=-1e4).sum(-1).double()

    def judge(self, residual: Tensor, spread: Tensor) -> tuple[Tensor, Tensor]:
        """Each channel's noise variance for a Kalman step, and the chance that its noise is from the heavy part.

        A channel's noise-free residual is N(residual, spread) before its own reading is used. The law is a mixture
        of Gaussians of many widths, and the reading says how likely each width is. The variance returned is the
        one whose Kalman gain is the average gain, so the step moves the mean as far as the true law would. Where it
        is too small beside the spread to matter for the mean, it would only blur the ensemble, and fades to 1.
        """
        widths, log_shares = (torch.as_tensor(part, device=residual.device) for part in self.mixture())
        precision = (spread[..., None] + widths).reciprocal_()
        fit = precision.log().addcmul_(residual.square()[..., None], precision, value=-1)
        chances = log_shares.add(fit, alpha=0.5).softmax(-1)
        gain = chances * precision
        noise = (gain @ widths) / gain.sum(-1)
        return 1 + (noise - 1) * noise / (noise + IDLE * spread), 1 - chances[..., 0]

    def mixture(self) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """The law as Gaussians: their variances and log shares. The first is the light part."""
        return _mixture(self.share, self.dof)

    def learned(self, outlier_share: float, readings: int) -> "Tails":
        """One step of online expectation maximisation."""
        share = self.share + (outlier_share - self.share) * readings / (self.seen + readings)
        # Counting a fraction of the readings forgets the early steps, which were judged with a poor share.
        return replace(self, share=min(max(share, _RAREST), 0.99), seen=min(self.seen + 0.2 * readings, _MEMORY))


@lru_cache(maxsize=4)
def _mixture(share: float, dof: float) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    if share == 0:
        return np.ones(1), np.zeros(1)
    widths, log_shares = _student_mixture(dof)
    light = math.log(max(1 - share, 1e-12))
    return np.concatenate([[1.0], widths]), np.concatenate([[light], log_shares + math.log(share)])


@lru_cache(maxsize=4)
def _student_mixture(dof: float) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Student's t is a Gaussian whose precision follows Gamma(dof / 2, rate dof / 2): a quadrature of that."""
    step = min(1.0, math.sqrt(2 / dof))
    log_widths = np.concatenate([np.arange(-4, 6) * step, np.geomspace(6 * step, 60, 21)])
    log_shares = -dof / 2 * (log_widths + np.exp(-log_widths)) + np.log(np.gradient(log_widths))
    return np.exp(log_widths), log_shares - np.logaddexp.reduce(log_shares)
