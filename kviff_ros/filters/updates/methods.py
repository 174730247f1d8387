"""The four updates. Each moves (N, d) predicted particles to the posterior."""

import torch
from torch import Tensor

from kviff_ros.filters.likelihood import Likelihood, Posterior, best_residual
from kviff_ros.filters.settings import Settings
from kviff_ros.filters.stats.gaussian import Gaussian, cholesky, log_normal, normal
from kviff_ros.filters.stats.weights import effective_share, resample, temper
from kviff_ros.filters.updates.flow import flow, paper_flow
from kviff_ros.filters.updates.linearisation import PosteriorLinearisation
from kviff_ros.filters.updates.restarts import doubled, pooled

MILD = 0.3  # A reading is mild if this share of the predicted particles carries weight.
_GENTLE = 10.0  # It cannot be if a Kalman step moves the belief further than this, so the weights are not worked out.
TEMPERED = 0.5  # The share that carries weight after a sharp reading's weights have been flattened.
_POOR = 0.25  # If less than this share of the iterated ensemble carries weight, the update is restarted elsewhere.
_FEW = 64  # With no more particles than this, the weighted prediction alone is too noisy a goal.
PASSES = 15


def kviff(
    predicted: Tensor, likelihood: Likelihood, settings: Settings, generator: torch.Generator, near: Gaussian | None
) -> Posterior:
    """The default update. `near` says where to look for the posterior, if a search has found a better mode."""
    kalman = PosteriorLinearisation(predicted, likelihood, near)
    if near is None and kalman.moved < _GENTLE:
        residuals = likelihood.residual(predicted)
        log_weights = likelihood.tails.log_prob(residuals)
        if float(ess := effective_share(log_weights)) >= MILD:
            goal = doubled(kalman, likelihood) if len(predicted) <= _FEW else (predicted, log_weights)
            particles = flow(kalman.ensemble()[0], *goal, settings.flow_steps)
            return Posterior(particles, ess, best_residual(residuals, log_weights), kalman.surprise, kalman.heavy)
    # So few predicted particles carry weight that the flow would pull the cloud onto one of them. The iterated
    # ensemble is close enough to the posterior to be weighted in their place.
    kalman.iterate(PASSES)
    start, log_prior = kalman.ensemble()
    residuals = likelihood.residual(start)
    log_posterior = log_prior + likelihood.tails.log_prob(residuals)
    log_weights, ess = temper(log_posterior - log_normal(kalman.white), TEMPERED)
    # Many dimensions or heavy tails make any weights uneven. Otherwise, not even this ensemble covers the posterior.
    if settings.restarts and start.shape[1] <= 24 and likelihood.tails.share < 0.2 and float(ess) < _POOR:
        particles, residual = pooled(kalman, likelihood, settings.restarts, generator)
        return Posterior(particles, ess, residual, kalman.surprise, kalman.heavy)
    particles = flow(start, start, log_weights, settings.flow_steps)
    return Posterior(particles, ess, best_residual(residuals, log_posterior), kalman.surprise, kalman.heavy)


def baseline(predicted: Tensor, likelihood: Likelihood, settings: Settings, generator: torch.Generator) -> Posterior:
    """`pf`, `enkf`, or `kviff_paper`, which is one of those two or neither followed by the flow as printed."""
    residuals = likelihood.residual(predicted)
    log_weights = likelihood.tails.log_prob(residuals)
    centre, spread = residuals.mean(0), residuals.var(0)
    noise, heavy = likelihood.tails.judge(centre, spread)
    paper = settings.method == "kviff_paper"
    first = settings.initialiser if paper else settings.method
    particles = predicted
    if first == "pf":
        particles = resample(predicted, log_weights, generator, len(predicted))
    elif first == "enkf":
        particles = enkf(predicted, residuals, noise, normal(tuple(residuals.shape), generator))
    if paper:
        weights = log_weights.softmax(0)
        particles = paper_flow(particles, predicted, weights, settings.step_size, settings.steps, settings.bandwidth)
    residual = likelihood.residual(particles.mean(0, keepdim=True))[0]
    share = float(heavy.mean()) if likelihood.tails.seen else 0.0
    return Posterior(particles, effective_share(log_weights), residual, centre / (1 + spread).sqrt(), share)


def enkf(predicted: Tensor, residuals: Tensor, noise: Tensor, draws: Tensor) -> Tensor:
    """The EnKF with perturbed readings: (N, m) residuals, their (m,) noise variances, and (N, m) normal draws."""
    scale = (len(predicted) - 1) ** -0.5
    states, channels = (predicted - predicted.mean(0)) * scale, (residuals - residuals.mean(0)) * scale
    gain = torch.cholesky_solve(channels.T @ states, cholesky(channels.T @ channels + noise.diag()), upper=True)
    return predicted - (residuals + (draws - draws.mean(0)) * noise.sqrt()) @ gain
