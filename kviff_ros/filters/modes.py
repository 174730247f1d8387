"""The update for a posterior that no one Gaussian covers: bent, or with several modes."""

import torch
from torch import Tensor

from kviff_ros.filters.kalman import IteratedEnkf
from kviff_ros.filters.likelihood import Likelihood
from kviff_ros.filters.weights import flatten, resample

_PASSES = 8
_LEAST = 0.02  # The share of the pool that carries weight, after flattening if need be.


def pooled(
    first: IteratedEnkf, likelihood: Likelihood, starts: int, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """Iterate from more starts, weight all their ensembles as one sample of a mixture, and draw N particles from it.

    Also returns the (m,) residual of the most probable particle.
    """
    kalmans = [first, *(first.restarted(start) for start in range(starts))]
    for kalman in kalmans[1:]:
        kalman.iterate(_PASSES)
    n = first.white.shape[0]
    each = n // 2
    white = torch.cat([kalman.place(first.white.roll(-index * each, 0)[:each]) for index, kalman in enumerate(kalmans)])
    particles = first.prior.colour(white)
    residuals = likelihood.residual(particles)
    log_posterior = likelihood.tails.log_prob(residuals) - white.square().sum(1) / 2
    log_mixture = torch.stack([kalman.log_density(white) for kalman in kalmans]).logsumexp(0)
    drawn = resample(particles, flatten(log_posterior - log_mixture, _LEAST)[0], generator, n)
    order = torch.randperm(n, generator=generator, device=generator.device)  # The flow's blocks must be random.
    return drawn[order], residuals.index_select(0, log_posterior.argmax(0, keepdim=True))[0]
