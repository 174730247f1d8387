"""An ensemble's moments, and their way to the host."""

import torch
from torch import Tensor

from kviff_ros.accel.dispatch import runs_compiled
from kviff_ros.accel.loops.moments import compiled_moments
from kviff_ros.core.readings import Array


def fetch(*tensors: Tensor) -> list[Array]:
    """Bring several tensors to the host in one transfer."""
    flat = torch.cat([tensor.reshape(-1) for tensor in tensors]).cpu().numpy()
    arrays, start = [], 0
    for tensor in tensors:
        arrays.append(flat[start : start + tensor.numel()].reshape(tensor.shape))
        start += tensor.numel()
    return arrays


def prepare_moments(device: torch.device) -> None:
    """Compile now, so that the first reading does not wait."""
    moments(torch.ones(2, 1, 1, dtype=torch.float64, device=device))


def moments(samples: Tensor) -> tuple[Tensor, Tensor]:
    """The (K, s) means and (K, s, s) covariances of (N, K, s) samples. Equal samples still get a positive one."""
    if runs_compiled(samples):
        return compiled_moments(samples)
    mean = samples.mean(0)
    centred = (samples - mean).transpose(0, 1)
    covariance = centred.mT @ centred / (samples.shape[0] - 1)
    covariance.diagonal(dim1=1, dim2=2).mul_(1 + 1e-9).add_(1e-24)
    return mean, covariance
