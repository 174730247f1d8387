"""Weighting the ensembles of several beliefs as one sample of their mixture."""

import torch
from torch import Tensor

from kviff_ros.filters.likelihood import Likelihood, best_residual
from kviff_ros.filters.stats.gaussian import identity, log_normal
from kviff_ros.filters.stats.mixture import log_mixture, place
from kviff_ros.filters.stats.weights import resample, temper
from kviff_ros.filters.updates.linearisation import PosteriorLinearisation

_LEAST = 0.02  # The share of the pool that carries weight, after flattening if need be.


def pooled(
    first: PosteriorLinearisation, likelihood: Likelihood, starts: int, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """The update for a posterior that no one Gaussian covers: iterate from more starts, and draw N particles from all.

    Also returns the (m,) residual of the most probable particle.
    """
    means, roots = map(torch.cat, zip((first.mean, first.root), first.restarted(starts), strict=True))
    (n, d), count = first.white.shape, starts + 1
    draws = first.white.repeat(-(-count // 2), 1)[: count * (n // 2)].view(count, -1, d)
    white = place(draws, means, roots)
    particles = first.prior.colour(white)
    residuals = likelihood.residual(particles)
    log_posterior = likelihood.tails.log_prob(residuals) + log_normal(white)
    drawn = resample(particles, temper(log_posterior - log_mixture(white, means, roots), _LEAST)[0], generator, n)
    order = torch.randperm(n, generator=generator, device=generator.device)  # The flow's blocks must be random.
    return drawn[order], best_residual(residuals, log_posterior)


def doubled(kalman: PosteriorLinearisation, likelihood: Likelihood) -> tuple[Tensor, Tensor]:
    """The prediction and the Kalman ensemble as one (2N, d) sample, and its log weights."""
    white = torch.stack([kalman.white, place(kalman.white[None], kalman.mean, kalman.root)], 1).flatten(0, 1)
    means, roots = torch.cat([0 * kalman.mean, kalman.mean]), torch.cat([identity(white)[None], kalman.root])
    sample = kalman.prior.colour(white)
    log_posterior = likelihood.tails.log_prob(likelihood.residual(sample)) + log_normal(white)
    return sample, log_posterior - log_mixture(white, means, roots)
