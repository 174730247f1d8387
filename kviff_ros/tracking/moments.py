"""An ensemble's moments, and their way to the host."""

from torch import Tensor

from kviff_ros.accel.constants import SHOWN_FLOOR, SHOWN_LIFT
from kviff_ros.accel.dispatch import twinned
from kviff_ros.filters.devices.transfer import fetch

__all__ = ["fetch", "moments"]


@twinned()
def moments(samples: Tensor) -> tuple[Tensor, Tensor]:
    """The (K, s) means and (K, s, s) covariances of (N, K, s) samples. Equal samples still get a positive one."""
    mean = samples.mean(0)
    centred = (samples - mean).transpose(0, 1)
    covariance = (centred.mT @ centred).div_(samples.shape[0] - 1)
    covariance.diagonal(dim1=1, dim2=2).mul_(1 + SHOWN_LIFT).add_(SHOWN_FLOOR)
    return mean, covariance
