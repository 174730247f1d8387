"""The published updates: the particle filter's, the EnKF's and the paper's."""

import torch
from torch import Tensor

from kviff_ros.filters.likelihood import Likelihood, Posterior
from kviff_ros.filters.settings import Settings
from kviff_ros.filters.stats.gaussian import cholesky, normal
from kviff_ros.filters.stats.weights import effective_share, resample
from kviff_ros.filters.updates.paper import paper_flow


def baseline_update(
    predicted: Tensor, likelihood: Likelihood, settings: Settings, generator: torch.Generator
) -> Posterior:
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
        particles = likelihood.barred(predicted, enkf(predicted, residuals, noise, normal(residuals.shape, generator)))
    if paper:
        weights = log_weights.softmax(0)
        flowed = paper_flow(particles, predicted, weights, settings.step_size, settings.steps, settings.bandwidth)
        particles = likelihood.barred(particles, flowed)
    residual = likelihood.residual(particles.mean(0, keepdim=True))[0]
    share = float(heavy.mean()) if likelihood.tails.seen else 0.0
    return Posterior(particles, effective_share(log_weights[None]), residual, centre / (1 + spread).sqrt(), share)


def enkf(predicted: Tensor, residuals: Tensor, noise: Tensor, draws: Tensor) -> Tensor:
    """The EnKF with perturbed readings: (N, m) residuals, their (m,) noise variances, and (N, m) normal draws."""
    scale = (len(predicted) - 1) ** -0.5
    states, channels = (predicted - predicted.mean(0)) * scale, (residuals - residuals.mean(0)) * scale
    gain = torch.cholesky_solve(channels.T @ states, cholesky(channels.T @ channels + noise.diag()), upper=True)
    return predicted - (residuals + (draws - draws.mean(0)) * noise.sqrt()) @ gain
