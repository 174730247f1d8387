"""Multiple importance sampling: the ensembles of several Gaussians, weighted as one sample of their mixture."""

import torch
from torch import Tensor

from kviff_ros.filters.likelihood import Likelihood, most_probable
from kviff_ros.filters.stats.gaussian import log_normal
from kviff_ros.filters.stats.information import InformationForm, identity, log_mixture
from kviff_ros.filters.stats.weights import resample, tempered
from kviff_ros.filters.updates.linearisation import PosteriorLinearisation, SigmaPoints

_PAIRS = 8  # of sigma points, beyond one per dimension. A start is narrow, so the readings are nearly linear over it.
_WIDTH = 0.2  # of a start, in the prediction's standard deviations: narrow enough to follow one mode
_PASSES = 4  # The weights make up for what is left. More are worse: a start that is not watched may begin to swing.
_LEAST = 0.02  # The share of the pool that carries weight, after tempering if need be: about 45 of the default's.


def starts(kalman: PosteriorLinearisation, count: int) -> InformationForm:
    """Narrow Gaussians at predicted particles and their mirror images."""
    places = kalman.sigma.points[:count, :, None]
    widths = _WIDTH * identity(places.shape[1], places.device)[..., :-1]
    return InformationForm.from_inverse(torch.cat([widths.expand(len(places), -1, -1), places], 2))


def iterated(kalman: PosteriorLinearisation, gaussians: InformationForm, judged: bool) -> InformationForm:
    """Where the iteration gets from these starts. The noise is `judged` in each pass, or else kept."""
    white = kalman.white[:, :-1]
    sigma, noise = SigmaPoints.among(white, _PAIRS + white.shape[1]), kalman.noise.expand(len(gaussians.array), -1)
    for _ in range(_PASSES):
        made = kalman.make_pass(sigma, gaussians, noise, judged)
        gaussians, noise = made.after, made.noise
    return gaussians


def pooled(
    kalman: PosteriorLinearisation, others: InformationForm, likelihood: Likelihood, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """The update for a posterior that no one Gaussian covers: N particles drawn from the ensembles of all.

    Also returns the most probable one's residual.
    """
    gaussians = kalman.gaussian.joined(others)
    (n, size), count = kalman.white.shape, len(gaussians.array)
    draws = kalman.white.repeat(-(-count // 2), 1)[: count * (n // 2)].view(count, -1, size)
    white = (draws @ gaussians.inverse.mT).flatten(0, 1)
    particles, residuals, log_posterior = weighed(kalman, likelihood, white)
    log_weights = tempered(log_posterior - log_mixture(white, gaussians.array), _LEAST)
    order = torch.randperm(n, generator=generator, device=generator.device)  # The flow's blocks must be random.
    return resample(particles, log_weights, generator, n)[order], most_probable(log_posterior, residuals)


def doubled(kalman: PosteriorLinearisation, likelihood: Likelihood) -> tuple[Tensor, Tensor]:
    """The prediction and the Kalman ensemble as one (2N, d + 1) white sample, and its log weights."""
    both = InformationForm.standard(kalman.white.shape[1], kalman.white.device).joined(kalman.gaussian)
    white = (kalman.white @ both.inverse.mT).transpose(0, 1).flatten(0, 1)
    return white, weighed(kalman, likelihood, white)[2] - log_mixture(white, both.array)


def weighed(kalman: PosteriorLinearisation, likelihood: Likelihood, white: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The states of (n, d + 1) white points, their residuals, and their log posterior up to a constant."""
    states = white @ kalman.to_state
    residuals = likelihood.residual(states)
    return states, residuals, likelihood.tails.log_prob(residuals) + log_normal(white)
