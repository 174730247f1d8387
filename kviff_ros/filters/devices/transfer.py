"""Bringing results to the host."""

import torch
from torch import Tensor

from kviff_ros.accel.dispatch import Array, runs_compiled


def fetch(*tensors: Tensor) -> list[Array]:
    """Copy several float64 tensors to the host in one transfer."""
    if runs_compiled(tensors[0]):
        return [tensor.numpy().astype(float) for tensor in tensors]
    flat = torch.cat([tensor.reshape(-1) for tensor in tensors]).cpu().numpy()
    arrays, start = [], 0
    for tensor in tensors:
        arrays.append(flat[start : start + tensor.numel()].reshape(tensor.shape))
        start += tensor.numel()
    return arrays
