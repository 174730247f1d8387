"""What a tracker knows after an update, before it is stamped and sent."""

from dataclasses import dataclass

import torch
from torch import Tensor

from kviff_ros.tracking.estimate import Target
from kviff_ros.tracking.readings import Array


@dataclass(frozen=True, eq=False)
class Belief:
    """The fields of `Estimate` that come from the filter, and the (m,) `residual` and `surprise` of its `Posterior`."""

    targets: tuple[Target, ...]
    state: Array
    ess: float
    searching: bool
    particles: Tensor
    residual: Array
    surprise: Array


def fetch(*tensors: Tensor) -> list[Array]:
    """Bring several tensors to the host in one transfer."""
    flat = torch.cat([tensor.reshape(-1) for tensor in tensors]).cpu().numpy()
    arrays, start = [], 0
    for tensor in tensors:
        arrays.append(flat[start : start + tensor.numel()].reshape(tensor.shape))
        start += tensor.numel()
    return arrays


def moments(samples: Tensor) -> tuple[Tensor, Tensor]:
    """The (K, s) means and (K, s, s) covariances of (N, K, s) samples. Equal samples still get a positive one."""
    mean = samples.mean(0)
    centred = (samples - mean).transpose(0, 1)
    covariance = centred.mT @ centred / (samples.shape[0] - 1)
    covariance.diagonal(dim1=1, dim2=2).mul_(1 + 1e-9).add_(1e-24)
    return mean, covariance
