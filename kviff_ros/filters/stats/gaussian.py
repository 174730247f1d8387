"""The mean and covariance of an ensemble, and the coordinates in which they are 0 and I."""

from dataclasses import dataclass

import torch
from torch import Tensor

from kviff_ros.accel.constants import FLOOR, LIFT, SHOWN_FLOOR, SHOWN_LIFT
from kviff_ros.accel.dispatch import twinned
from kviff_ros.filters.stats.weights import moments

SMALL = 300_000
"""The multiplications up to which a compiled loop beats BLAS and the torch calls around it."""


@dataclass(frozen=True, eq=False)
class Gaussian:
    """A (d,) mean and a (d, d) upper triangular root, with covariance rootᵀ root."""

    mean: Tensor
    root: Tensor

    def whiten(self, particles: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self.root, particles - self.mean, upper=True, left=False)


@twinned(lambda samples: samples.shape[0] * samples.shape[2] ** 2 <= SMALL)
def sample_moments(samples: Tensor) -> tuple[Tensor, Tensor]:
    """The (K, s) means and (K, s, s) unbiased covariances of (N, K, s) samples. Equal ones get a positive one too."""
    n = len(samples)
    mean, covariance = moments(samples.permute(1, 2, 0), 1 / n)
    covariance.mul_(n / (n - 1)).diagonal(dim1=1, dim2=2).mul_(1 + SHOWN_LIFT).add_(SHOWN_FLOOR)
    return mean[..., 0], covariance


def standardised(particles: Tensor) -> tuple[Gaussian, Tensor]:
    """The moments of (N, d) particles, and the particles in the coordinates in which those are 0 and I."""
    mean, root, white = whitened(particles)
    return Gaussian(mean, root), white


def is_small(particles: Tensor) -> bool:
    """Whether torch's cost per call outweighs its faster products, for (..., d) particles times a (d, d) matrix."""
    return particles.numel() * particles.shape[-1] <= SMALL


@twinned(is_small)
def whitened(particles: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    mean = particles.mean(0)
    centred = particles - mean
    root = _lifted_root((centred.T @ centred).div_(particles.shape[0] - 1))
    return mean, root, torch.linalg.solve_triangular(root, centred, upper=True, left=False)


def cholesky(matrix: Tensor) -> Tensor:
    """The upper root of symmetric (..., d, d) matrices. They may be singular, as when all particles are equal."""
    return _lifted_root(matrix.clone())


def _lifted_root(matrix: Tensor) -> Tensor:
    matrix.diagonal(dim1=-2, dim2=-1).mul_(1 + LIFT).add_(FLOOR)
    return torch.linalg.cholesky_ex(matrix, upper=True).L  # The _ex form does not wait for a GPU.


def log_normal(white: Tensor) -> Tensor:
    """The standard normal law's log density at (..., d) points, up to a constant."""
    return torch.linalg.vecdot(white, white).mul_(-0.5)


def normal(shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
    """Standard normal draws in float64. They are drawn in float32, which is several times faster."""
    return torch.randn(shape, generator=generator, device=generator.device, dtype=torch.float32).double()


def exact_normal(shape: tuple[int, int], generator: torch.Generator, beside: Tensor | None = None) -> Tensor:
    """(N, d) normal draws with no sampling error: mean 0, covariance I, and no correlation with `beside`.

    An ensemble too small to hold that many independent directions gets plain draws.
    """
    draws = normal(shape, generator)
    joint = draws if beside is None else torch.cat([beside, draws], 1)
    if len(joint) <= joint.shape[1] + 1:
        return draws
    return whitened(joint)[2][:, -shape[1] :]
