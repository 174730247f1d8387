"""The mean and covariance of an ensemble, and the coordinates in which they are 0 and I."""

from dataclasses import dataclass

import torch
from torch import Tensor

from kviff_ros.accel.dispatch import runs_compiled
from kviff_ros.accel.loops.gaussian import standardise


@dataclass(frozen=True, eq=False)
class Gaussian:
    """A (d,) mean and a (d, d) upper triangular root, with covariance rootᵀ root."""

    mean: Tensor
    root: Tensor

    def whiten(self, particles: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self.root, particles - self.mean, upper=True, left=False)

    def colour(self, white: Tensor) -> Tensor:
        return torch.addmm(self.mean, white, self.root)


def standardised(particles: Tensor) -> tuple[Gaussian, Tensor]:
    """The moments of (N, d) particles, and the particles in the coordinates in which those are 0 and I."""
    if is_small(particles):
        mean, root, white = standardise(particles)
        return Gaussian(mean, root), white
    mean = particles.mean(0)
    centred = particles - mean
    frame = Gaussian(mean, cholesky((centred.T @ centred).div_(particles.shape[0] - 1)))
    return frame, frame.whiten(particles)


def is_small(particles: Tensor) -> bool:
    """Whether compiled loops can take (..., d) particles, and torch's cost per call outweighs its faster products."""
    return runs_compiled(particles) and particles.numel() * particles.shape[-1] <= 300_000


def cholesky(matrix: Tensor) -> Tensor:
    """The upper root of symmetric (..., d, d) matrices. They may be singular, as when all particles are equal."""
    lifted = matrix.clone()
    lifted.diagonal(dim1=-2, dim2=-1).mul_(1 + 1e-11).add_(1e-30)
    return torch.linalg.cholesky_ex(lifted, upper=True).L  # The _ex form does not wait for a GPU.


def identity(like: Tensor) -> Tensor:
    """The identity matrix as wide as the last axis of `like`."""
    return torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)


def log_normal(white: Tensor) -> Tensor:
    """The standard normal law's log density at (..., d) points, up to a constant."""
    return (white * white).sum(-1).mul_(-0.5)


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
    return standardised(joint)[1][:, -shape[1] :]
