"""The ensemble Kalman filter's update."""

import torch
from torch import Tensor


def enkf(states: Tensor, residuals: Tensor, draws: Tensor | None = None) -> Tensor:
    """Update (..., d, N) states by their (..., m, N) residuals, each (prediction − reading) / noise.

    Without `draws` this is the deterministic form (Sakov and Oke 2008), which moves the mean by the Kalman gain and
    the deviations from it by half that gain. With (..., m, N) standard normal draws it is the form with perturbed
    readings (Burgers, van Leeuwen and Evensen 1998).
    """
    centre = residuals.mean(-1, keepdim=True)
    deviations = residuals - centre
    scaled = deviations / (states.shape[-1] - 1)
    innovation_covariance = scaled @ deviations.mT
    lift = 100 * torch.finfo(states.dtype).eps  # Beside very sharp readings, rounding would swallow the noise's 1.
    innovation_covariance.diagonal(dim1=-2, dim2=-1).mul_(1 + lift).add_(1)
    cross_covariance = scaled @ (states - states.mean(-1, keepdim=True)).mT
    gain = torch.linalg.solve_ex(innovation_covariance, cross_covariance).result.mT
    if draws is None:
        return states - gain @ centre.add(deviations, alpha=0.5)
    return states - gain @ (residuals + draws - draws.mean(-1, keepdim=True))
