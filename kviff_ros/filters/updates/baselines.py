"""The published updates: the particle filter's, the EnKF's and the paper's."""

import torch
from torch import Tensor

from kviff_ros.filters.likelihood import Likelihood, Posterior
from kviff_ros.filters.settings import Settings
from kviff_ros.filters.stats.gaussian import normal
from kviff_ros.filters.stats.weights import effective_share, resample
from kviff_ros.filters.updates.enkf import enkf
from kviff_ros.filters.updates.paper import paper_flow


def baseline_update(
    predicted: Tensor, likelihood: Likelihood, settings: Settings, generator: torch.Generator
) -> Posterior:
    """`pf`, `enkf`, or `kviff_paper`, which is one of those two or neither followed by the flow as printed."""
    residuals = likelihood.residual(predicted)
    log_weights = likelihood.tails.log_prob(residuals)
    weights = log_weights.softmax(0)
    centre, spread = residuals.mean(0), residuals.var(0)
    noise, heavy = likelihood.tails.judge(centre, spread)
    paper = settings.method == "kviff_paper"
    first = settings.initialiser if paper else settings.method
    particles = predicted
    if first == "pf":
        particles = resample(predicted, log_weights, generator, len(predicted))
    elif first == "enkf":
        updated = enkf(predicted.T, (residuals * noise.rsqrt()).T, normal(residuals.shape, generator).T)
        particles = likelihood.barred(predicted, updated.T.contiguous())
    start = particles
    if paper:
        flowed = paper_flow(particles, predicted, weights, settings.step_size, settings.steps, settings.bandwidth)
        particles = likelihood.barred(particles, flowed)
    residual = likelihood.residual(particles.mean(0, keepdim=True))[0]
    share = float(heavy.mean()) if likelihood.tails.seen else 0.0
    surprise = centre / (1 + spread).sqrt()
    kalman = (lambda: start) if paper and first == "enkf" else None
    return Posterior(particles, effective_share(weights), residual, surprise, share, kalman=kalman)
