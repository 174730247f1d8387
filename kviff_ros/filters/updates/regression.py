"""The parts of one Kalman pass, for B Gaussians side by side, in coordinates in which the prediction is N(0, I).

`regress` is statistical linear regression, `condition` the Kalman update through it, and `leave_one_out` and `judge`
find each channel's noise. Points are homogeneous, and the Gaussians are those of `InformationForm`.
"""

from functools import lru_cache

import torch
from torch import Tensor

from kviff_ros.accel.constants import FEWEST_FOR_MEDIAN, LEAST_LEFT, LIFT, MISFIT_SHARE, USUAL_SURPRISE
from kviff_ros.accel.dispatch import twinned
from kviff_ros.filters.stats.gaussian import SMALL
from kviff_ros.filters.stats.information import identity, inverted
from kviff_ros.filters.stats.tails import equivalent_noise

_ANY_PIVOT = 1e200  # In the corner, above any sum of squared residuals, so that the last pivot cannot fail.


def _small(slopes: Tensor, *_: Tensor) -> bool:
    return slopes.numel() * slopes.shape[1] <= SMALL


@twinned(lambda residuals, weights, _: residuals.numel() * len(weights) <= SMALL)
def regress(residuals: Tensor, weights: Tensor, arrays: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Fit residual(x) ≈ [x, 1] @ slopes to the (B, n, m) residuals at each Gaussian's sigma points.

    The sigma points U are white, so the least-squares `weights` are Uᵀ / n. Returns the (B, d + 1, m) slopes, and
    (B, m) each: the part of the fit's error that counts as noise, and the residuals' mean and variance.
    """
    local, variances = weights @ residuals, residuals.var(1, correction=0)
    explained = torch.linalg.vector_norm(local[:, :-1], dim=1)
    misfits = torch.addcmul(variances, explained, explained, value=-1).clamp_(min=0).mul_(MISFIT_SHARE)
    return arrays.mT @ local, misfits, local[:, -1], variances


@twinned(_small)
def condition(slopes: Tensor, misfits: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """The information array and its inverse of N(0, I) given that [x, 1] @ slopes + N(0, noise + misfits) is 0.

    Minus twice the log posterior is a quadratic form in [x, 1], whose Cholesky factor is that array but for its corner.
    """
    prior = _prior_form(slopes.shape[1], slopes.device)
    form = torch.baddbmm(prior, slopes / (noise + misfits)[:, None], slopes.mT)
    form.diagonal(dim1=1, dim2=2).mul_(1 + LIFT)
    arrays = torch.linalg.cholesky_ex(form, upper=True).L
    arrays[:, -1, -1].fill_(1.0)
    return arrays, inverted(arrays)


@twinned(_small)
def leave_one_out(slopes: Tensor, misfits: Tensor, noise: Tensor, inverses: Tensor) -> tuple[Tensor, Tensor]:
    """The (B, m) mean and variance that each channel's noise-free residual would have without its own reading."""
    local = inverses.mT @ slopes
    spreads = local[:, :-1].square().sum(1)
    left = torch.rsub(spreads / (noise + misfits), 1).clamp_(min=LEAST_LEFT)
    return local[:, -1] / left, torch.addcdiv(misfits, spreads, left)


@twinned()
def judge(residuals: Tensor, spreads: Tensor, widths: Tensor, log_shares: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """`equivalent_noise` and each channel's surprise. While most channels misfit, only the worst count as outliers."""
    squared, surprises = residuals.square(), residuals * (spreads + 1).rsqrt_()
    if residuals.shape[1] >= FEWEST_FOR_MEDIAN:
        usual = surprises.square().median(1, keepdim=True).values
        squared.div_(usual.div_(USUAL_SURPRISE).clamp_(min=1))
    return *equivalent_noise(squared, spreads, widths, log_shares), surprises


@lru_cache(maxsize=32)
def _prior_form(size: int, device: torch.device) -> Tensor:
    form = identity(size, device).clone()
    form[:, -1, -1].fill_(_ANY_PIVOT)
    return form
