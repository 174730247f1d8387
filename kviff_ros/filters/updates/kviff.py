"""The default update: a Kalman ensemble that flows to a weighted sample. docs/method.md has the equations."""

from dataclasses import replace

import torch
from torch import Tensor

from kviff_ros.accel.dispatch import runs_compiled
from kviff_ros.filters.likelihood import Likelihood, Posterior, most_probable
from kviff_ros.filters.settings import Settings
from kviff_ros.filters.stats.gaussian import Gaussian, log_normal, standardised
from kviff_ros.filters.stats.weights import effective_share, resample, tempering
from kviff_ros.filters.updates.flow import flow
from kviff_ros.filters.updates.linearisation import PosteriorLinearisation
from kviff_ros.filters.updates.restarts import doubled, iterated, pooled, starts, weighed

_MILD = 0.3  # A reading is mild if this share of the predicted particles carries weight: enough for each flow block.
_SHARP = 10.0  # It cannot be if the first pass's squared step is more than this, as the share falls like exp(−step).
_ENOUGH = 25  # Among walls a Gaussian is so poor that this many particles with weight do better.
_FEW = 64  # With no more particles than this, the weighted prediction alone is too noisy a goal.
_BLIND_PASSES = (
    3  # after the first, before any is reviewed. Nine in ten updates of the paper's problem settle in these.
)
_TEMPERED = 0.5  # The share that carries weight after tempering: the usual threshold of sequential Monte Carlo.
_POOR = 0.25  # If less than this share of the iterated ensemble carries weight, the posterior is not that Gaussian.
# Beyond these, weights are uneven whatever the posterior's shape, and restarts would run every time for nothing.
_MOST_DIMENSIONS, _MOST_OUTLIERS = 24, 0.2


def kviff_update(
    predicted: Tensor,
    likelihood: Likelihood,
    settings: Settings,
    generator: torch.Generator,
    near: Gaussian | None,
    expect_sharp: bool,
) -> Posterior:
    """`near` says where to look for the posterior, if a search has found a better mode."""
    may_be_mild = near is None and not expect_sharp
    kalman = PosteriorLinearisation(predicted, likelihood, near, judged=may_be_mild)
    if may_be_mild and (mild := _mild_update(kalman, predicted, likelihood, settings, generator)):
        return mild
    sharp = _sharp_update(kalman, likelihood, settings, generator)
    return (
        sharp
        if likelihood.barrier is None
        else replace(sharp, particles=likelihood.barrier(predicted, sharp.particles))
    )


def _mild_update(
    kalman: PosteriorLinearisation,
    predicted: Tensor,
    likelihood: Likelihood,
    settings: Settings,
    generator: torch.Generator,
) -> Posterior | None:
    """The paper's update: from one Kalman step to the weighted prediction. None if too few particles carry weight."""
    residuals = likelihood.residual(predicted)
    log_weights = likelihood.tails.log_prob(residuals)
    ess = effective_share(log_weights.softmax(0))
    (share,), n = kalman.review(ess), len(predicted)
    if likelihood.barrier is not None and (share >= _MILD or share * n >= _ENOUGH):
        # Walls cut the cloud into pieces. Resampling moves weight between them, where a Kalman step would shift them.
        start = resample(predicted, log_weights, generator, n)
        spread, white = standardised(start)
        moves = flow(white, spread.whiten(predicted), log_weights, settings.flow_steps)
        particles = likelihood.barrier(start, start.addmm(moves, spread.root))
        stage = None
    elif share >= _MILD and kalman.first_move < _SHARP:
        sample, goal_weights = doubled(kalman, likelihood) if n <= _FEW else (kalman.white, log_weights)
        particles = _flowed(kalman, sample @ kalman.gaussian.array[0, :-1].T, goal_weights, settings.flow_steps)
        stage = kalman.particles
    else:
        return None
    residual = most_probable(log_weights, residuals)
    return Posterior(particles, ess, residual, kalman.surprise, kalman.heavy, kalman=stage)


def _sharp_update(
    kalman: PosteriorLinearisation, likelihood: Likelihood, settings: Settings, generator: torch.Generator
) -> Posterior:
    """The flow would pull the cloud onto one predicted particle. The iterated ensemble is weighted in their place."""
    may_restart = settings.restarts and len(kalman.to_state) <= _MOST_DIMENSIONS + 1
    may_restart = may_restart and likelihood.tails.share < _MOST_OUTLIERS
    restarted = None
    # In torch an operator costs more than its work, so the restarts come along in case they are needed.
    if may_restart and not runs_compiled(kalman.white):
        restarted = kalman.advance_beside(_BLIND_PASSES, starts(kalman, settings.restarts))
    else:
        kalman.advance(_BLIND_PASSES)
    log_weights, ess, best = _weighted_ensemble(kalman, likelihood)
    (share,) = kalman.review(ess)
    has_outlier = kalman.has_outlier
    # Restarts stand in for an iteration that is merely slow. One that has met trouble is seen through.
    if not kalman.settled and (kalman.overshot or has_outlier or not may_restart):
        kalman.settle()
        log_weights, ess, best = _weighted_ensemble(kalman, likelihood)
        share, restarted = float(ess), None if has_outlier else restarted  # That outlier has misled them too.
    if may_restart and (share < _POOR or not kalman.settled):
        if restarted is None:
            restarted = iterated(kalman, starts(kalman, settings.restarts), judged=has_outlier)
        particles, best = pooled(kalman, restarted, likelihood, generator)
    else:
        particles = _flowed(kalman, None, log_weights, settings.flow_steps)
    sharp = kalman.first_move >= _SHARP
    return Posterior(particles, ess, best, kalman.surprise, kalman.heavy, sharp, kalman.particles)


def _weighted_ensemble(kalman: PosteriorLinearisation, likelihood: Likelihood) -> tuple[Tensor, ...]:
    """The Kalman ensemble's tempered log weights, their effective share before, and its best residual."""
    white = kalman.white @ kalman.gaussian.inverse[0].T
    _, residuals, log_posterior = weighed(kalman, likelihood, white)
    log_weights, ess = tempering((log_posterior - log_normal(kalman.white))[None], _TEMPERED)
    return log_weights[0], ess, most_probable(log_posterior, residuals)


def _flowed(kalman: PosteriorLinearisation, sample: Tensor | None, log_weights: Tensor, steps: int) -> Tensor:
    """The Kalman ensemble after the flow to a sample in its own white coordinates, by default itself."""
    start, to_state = kalman.white[:, :-1], kalman.gaussian.inverse[0].T @ kalman.to_state
    moved = start + flow(start, start if sample is None else sample, log_weights, steps)
    return torch.addmm(to_state[-1], moved, to_state[:-1])
