"""The four updates. Each moves (N, d) predicted particles to the posterior."""

import torch
from torch import Tensor

from kviff_ros.filters.flow import flow, paper_flow
from kviff_ros.filters.gaussian import Gaussian, cholesky, normal
from kviff_ros.filters.kalman import iterated_enkf
from kviff_ros.filters.likelihood import Likelihood, Posterior
from kviff_ros.filters.settings import Settings
from kviff_ros.filters.weights import effective_share, flatten, resample

MILD = 0.3  # A reading is mild if this share of the predicted particles carries weight.
FLATTENED = 0.5
PASSES = 12


def kviff(predicted: Tensor, likelihood: Likelihood, flow_steps: int, near: Gaussian | None = None) -> Posterior:
    """The default update. `near` says where to look for the posterior, if a search has found a better mode."""
    sample, residuals = predicted, likelihood.residual(predicted)
    log_weights = log_density = likelihood.tails.log_prob(residuals)
    ess = effective_share(log_weights)
    if near is None and float(ess) >= MILD:
        start = iterated_enkf(predicted, likelihood, passes=1)
    else:
        # So few particles carry weight that the flow would pull the cloud onto one of them. The Kalman ensemble is
        # close enough to the posterior to be weighted in their place.
        start = iterated_enkf(predicted, likelihood, PASSES, near)
        sample, residuals = start.particles, likelihood.residual(start.particles)
        log_density = start.log_prior + likelihood.tails.log_prob(residuals)
        ess = effective_share(log_density - start.log_own)
        log_weights = flatten(log_density - start.log_own, FLATTENED)
    particles = flow(start.particles, sample, log_weights, flow_steps) if flow_steps else start.particles
    return Posterior(particles, ess, residuals[log_density.argmax(0, keepdim=True)][0], start.surprise, start.heavy)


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
        particles = resample(predicted, log_weights, generator)
    elif first == "enkf":
        particles = enkf(predicted, residuals, noise, normal(tuple(residuals.shape), generator))
    if paper:
        weights = log_weights.softmax(0)
        particles = paper_flow(particles, predicted, weights, settings.step_size, settings.steps, settings.bandwidth)
    residual = likelihood.residual(particles.mean(0, keepdim=True))[0]
    return Posterior(particles, effective_share(log_weights), residual, centre / (1 + spread).sqrt(), heavy.mean())


def enkf(predicted: Tensor, residuals: Tensor, noise: Tensor, draws: Tensor) -> Tensor:
    """The EnKF with perturbed readings: (N, m) residuals, their (m,) noise variances, and (N, m) normal draws."""
    scale = (len(predicted) - 1) ** -0.5
    states, channels = (predicted - predicted.mean(0)) * scale, (residuals - residuals.mean(0)) * scale
    gain = torch.cholesky_solve(channels.T @ states, cholesky(channels.T @ channels + noise.diag()), upper=True)
    return predicted - (residuals + (draws - draws.mean(0)) * noise.sqrt()) @ gain
