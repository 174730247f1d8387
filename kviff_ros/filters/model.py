"""A state-space model, as a user states it."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

_ROUNDING = 1e-6  # of the largest entry: what a covariance typed with six digits, or made in float32, is off by


class Model:
    """x_k = f(x_{k−1}) + w and y_k = h(x_k) + v, from x_0 ~ N(mean, covariance).

    Args:
        f: Maps (N, d) float64 states to (N, d), best on the device that they come on. On a GPU, one that works
            only on the CPU is given its states there.
        h: Maps (N, d) states to (N, m) noise-free readings.
        process_covariance: Of w: a number, a diagonal or a (d, d) matrix.
        noise_covariance: Of v: a number, a diagonal or an (m, m) matrix. It must be positive definite.
        mean: (d,) of the initial state.
        covariance: Of the initial state. By default that of w.

    Raises:
        ValueError: The shapes disagree, or a covariance is none.
    """

    def __init__(
        self,
        f: Callable[[Tensor], Tensor],
        h: Callable[[Tensor], Tensor],
        *,
        process_covariance: Any,
        noise_covariance: Any,
        mean: Any,
        covariance: Any = None,
    ) -> None:
        self.f, self.h = f, h
        self.mean = as_array(mean).reshape(-1)
        if not (self.mean.size and np.isfinite(self.mean).all()):
            raise ValueError("mean must be one or more finite numbers")
        d = len(self.mean)
        self.process_covariance = _covariance("process_covariance", process_covariance, d)
        self.covariance = _covariance("covariance", process_covariance if covariance is None else covariance, d)
        noise = as_array(noise_covariance)
        self.noise_covariance = _covariance("noise_covariance", noise, len(noise) if noise.ndim else 1)
        if np.linalg.eigvalsh(self.noise_covariance)[0] <= 0:
            raise ValueError("noise_covariance must be positive definite")


def as_array(values: Any) -> np.ndarray:
    """A float64 copy of numbers, lists, an array or a tensor."""
    return np.array(values.detach().cpu().numpy() if torch.is_tensor(values) else values, dtype=np.float64)


def matrix_root(covariance: np.ndarray) -> np.ndarray:
    """The symmetric square root, which a singular covariance has too."""
    values, vectors = np.linalg.eigh(covariance)
    return (vectors * np.sqrt(values.clip(min=0))) @ vectors.T


def is_covariance(matrix: np.ndarray) -> bool:
    if not np.isfinite(matrix).all():
        return False
    slack = _ROUNDING * np.abs(matrix).max()
    return bool(np.abs(matrix - matrix.T).max() <= slack and np.linalg.eigvalsh(matrix)[0] >= -slack)


def _covariance(name: str, given: Any, size: int) -> np.ndarray:
    matrix = as_array(given)
    if matrix.shape in ((), (size,)):
        matrix = np.diag(np.broadcast_to(matrix, size))
    if matrix.shape != (size, size):
        raise ValueError(f"{name} must be a number, {size} variances or a {size} × {size} matrix, not {matrix.shape}")
    if not is_covariance(matrix):
        raise ValueError(f"{name} must be finite, symmetric and positive semi-definite")
    return matrix
