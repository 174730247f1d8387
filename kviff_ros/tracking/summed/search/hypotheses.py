"""Hypotheses of where the targets are: maximum a posteriori fits to one scan, side by side, with their evidence."""

import math
from dataclasses import dataclass, fields

import numpy as np
import torch
from torch import Tensor

from kviff_ros.core.readings import Array
from kviff_ros.filters.stats.gaussian import cholesky
from kviff_ros.filters.stats.tails import student_loss, student_weight
from kviff_ros.models.scan_likelihood import ScanLikelihood
from kviff_ros.tracking.summed.state_layout import POSITION

LOG_STRENGTH = 2  # Its place in a slot, after the position.
LOST = 3.0  # The `misfit` from which the targets no longer explain the readings: three sigma.
ANY_SENSOR = 100.0  # A bound on each square of a `misfit` that makes hardly any allowance for faulty sensors.
_DAMPING = 0.03  # Marquardt's λ at the start: nearly Gauss-Newton, since a refused step costs only one iteration
_EASED, _STIFFENED, _LEAST_STIFF = 5, 8, 0.01  # λ's factors after a good and a bad step, large for so few iterations
_NUDGE = 1e-5  # of a prior standard deviation: the finite differences' step, well above float64's rounding


@dataclass(frozen=True, eq=False)
class Hypotheses:
    """B hypotheses over S slots. A slot holds x, y and the logarithm of a strength.

    Attributes:
        states: (B, S, 3).
        present: (B, S) whether the slot holds a target.
        tied: (B, S) whether it is held by its own prediction, rather than free to be anywhere in the area.
    """

    states: Tensor
    present: Tensor
    tied: Tensor

    @staticmethod
    def on(device: torch.device, *arrays: np.ndarray) -> "Hypotheses":
        return Hypotheses(*(torch.as_tensor(array, device=device) for array in arrays))


@dataclass(frozen=True, eq=False)
class Fitted(Hypotheses):
    """Hypotheses at their nearest optimum.

    Attributes:
        spread: (B, S, 3) standard deviations.
        residuals: (B, m).
        losses: (B, m) each reading's part of the cost.
        cost: (B,) minus the log evidence, by Laplace's approximation: a target must earn its freedom.
    """

    spread: Tensor
    residuals: Tensor
    losses: Tensor
    cost: Tensor

    def __getitem__(self, chosen: Tensor | slice) -> "Fitted":
        return Fitted(*(getattr(self, field.name)[chosen] for field in fields(self)))

    def __add__(self, other: "Fitted") -> "Fitted":
        return Fitted(*(torch.cat([getattr(part, field.name) for part in (self, other)]) for field in fields(self)))


@dataclass(frozen=True, eq=False)
class Priors:
    """(S, 3) means and standard deviations of each slot when tied and when free.

    A free slot also stays between the (3,) `low` and `high`. `width` is 2 where strengths are known, else 3.
    """

    width: int
    tied_mean: Tensor
    tied_std: Tensor
    free_mean: Tensor
    free_std: Tensor
    low: Tensor
    high: Tensor


def residuals_of(likelihood: ScanLikelihood, states: Tensor, present: Tensor) -> Tensor:
    return likelihood.residual_at(states, states[..., LOG_STRENGTH].exp() * present)


def misfit(residuals: Array, most: float | None = None) -> Array:
    """How far (..., m) residuals are from noise, in standard deviations of their sum of squares.

    No square counts for more than `most`. By default one faulty sensor then adds at most about 1.5.
    """
    m = residuals.shape[-1]
    squares = np.minimum(np.square(residuals), most or max(9.0, 2 * math.sqrt(m)))
    return (squares.sum(axis=-1) - m) / math.sqrt(2 * m)


def losses(residuals: Tensor) -> tuple[Tensor, Tensor]:
    """A Student-t loss and least-squares weight for each of (..., m) residuals.

    The noise is widened to what most readings miss by. So a hypothesis far from the truth still feels every sensor, and
    one that fits is not moved by a faulty sensor.
    """
    squared = residuals.square()
    width = squared.median(-1, keepdim=True).values.clamp_(min=1.0)
    squared /= width
    return student_loss(squared).add_(width.log(), alpha=0.5), student_weight(squared) / width


def fit(hypotheses: Hypotheses, likelihood: ScanLikelihood, priors: Priors, iterations: int) -> Fitted:
    """Levenberg-Marquardt on all hypotheses at once, for a fixed number of iterations."""
    width, states, present = priors.width, hypotheses.states, hypotheses.present
    mean = torch.where(hypotheses.tied[..., None], priors.tied_mean, priors.free_mean)
    std = torch.where(hypotheses.tied[..., None], priors.tied_std, priors.free_std)[..., :width]

    def judge(states: Tensor) -> tuple[Tensor, Tensor]:
        """Their distances from their priors, in standard deviations, and their costs."""
        offsets = ((states - mean)[..., :width] / std * present[..., None]).flatten(1)
        loss = losses(residuals_of(likelihood, states, present))[0]
        return offsets, loss.sum(1).add_(offsets.square().sum(1), alpha=0.5)

    offsets, cost = judge(states)
    damping = torch.full_like(cost, _DAMPING)
    for remaining in reversed(range(iterations + 1)):
        residuals, slopes = _linearised(likelihood, states, present, std)
        loss, weights = losses(residuals)
        weighted = slopes * weights[:, None]
        curvature = weighted @ slopes.mT
        diagonal = curvature.diagonal(dim1=1, dim2=2).add_(1)
        if not remaining:
            break
        diagonal.mul_(1 + damping[:, None])
        gradient = (weighted @ residuals[..., None]).add_(offsets[..., None])
        trial = states.clone()
        trial[..., :width] -= torch.cholesky_solve(gradient, cholesky(curvature), upper=True).view_as(std) * std
        trial = torch.where(hypotheses.tied[..., None], trial, trial.clamp(priors.low, priors.high))
        trial_offsets, trial_cost = judge(trial)
        better = trial_cost < cost
        states = torch.where(better[:, None, None], trial, states)
        offsets, cost = torch.where(better[:, None], trial_offsets, offsets), torch.where(better, trial_cost, cost)
        damping = torch.where(better, damping / _EASED, (damping * _STIFFENED).clamp_(min=_LEAST_STIFF))

    root = cholesky(curvature)
    inverse = torch.linalg.solve_triangular(root, torch.ones_like(diagonal).diag_embed(), upper=True)
    spread = torch.zeros_like(states)
    spread[..., :width] = inverse.norm(dim=2).view_as(std) * std
    cost = (cost + root.diagonal(dim1=1, dim2=2).log().sum(1)).nan_to_num_(nan=1e30)
    return Fitted(states, present, hypotheses.tied, spread, residuals, loss, cost)


def _linearised(likelihood: ScanLikelihood, states: Tensor, present: Tensor, std: Tensor) -> tuple[Tensor, Tensor]:
    """(B, m) residuals and their (B, S · width, m) slopes per prior standard deviation.

    Finite differences serve any law and map. Signals add up, so three evaluations give every target's slopes.
    """
    where = states[:, :, None, POSITION].repeat(1, 1, 3, 1)
    where[:, :, 1:].diagonal(dim1=2, dim2=3).add_(std[..., POSITION], alpha=_NUDGE)
    signals = likelihood.decay(where).mul_((states[..., LOG_STRENGTH].exp() * present)[..., None, None])
    own = signals[:, :, :1]
    slopes = (signals[:, :, 1:] - own).div_(_NUDGE)
    if std.shape[2] == 3:
        slopes = torch.cat([slopes, own * std[..., LOG_STRENGTH:, None]], 2)
    total = own.sum((1, 2))
    step = total * _NUDGE + 1e-300
    residuals, nudged = likelihood.residual(torch.stack([total, total + step]))
    return residuals, slopes.flatten(1, 2).mul_(((nudged - residuals) / step)[:, None])
