"""The search itself: rounds of varying the best arrangement so far, at a bounded cost."""

import math

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from kviff_ros.core.readings import Array
from kviff_ros.filters.devices.transfer import fetch
from kviff_ros.tracking.summed.search.arrangements import Arrangements, Fitted, fit
from kviff_ros.tracking.summed.search.moves import Moves

LOST = 3.0  # The `misfit` from which the targets no longer explain the readings: three sigma.
JUMP = 8.0  # Minus the log of the prior odds that a target has jumped: once in 3,000 updates,
CHANGE = 5.0  # and that one has come or gone: once in 150.
_WORK = 4e6  # guesses × sensors × slots², which sets the guesses in a round
_ROUNDS = 3  # With the guesses in each, this bounds the time of a search.
_ITERATIONS = 14  # of Levenberg-Marquardt: enough from anywhere in the area. Guesses near an optimum get fewer.
_GUESSES, _RECOUNT_GUESSES = 36, 54  # the most in a round: six of each kind of move


def misfit(residuals: Array, most: float | None = None) -> Array:
    """How far (..., m) residuals are from noise, in standard deviations of their sum of squares.

    No square counts for more than `most`. By default one faulty sensor then adds at most about 1.5.
    """
    m = residuals.shape[-1]
    return (np.minimum(np.square(residuals), most or max(9.0, 2 * math.sqrt(m))).sum(axis=-1) - m) / math.sqrt(2 * m)


def search(first: Arrangements, moves: Moves, thorough: bool) -> Fitted:
    """Fit `first`, then rounds of variations until one fits well (one at least, if `thorough`). Returns all."""
    likelihood, priors = moves.likelihood, moves.priors
    slots = first.present.shape[1]
    count = int(
        min(max(_WORK / (len(likelihood.positions) * slots**2), 5), _RECOUNT_GUESSES if moves.recount else _GUESSES)
    )
    found = fit(first, likelihood, priors, _ITERATIONS // 2)
    for turn in range(_ROUNDS):
        base = _best(found, moves)
        badness = misfit(fetch(base.residuals[0])[0], 100.0)
        if (turn or not thorough) and badness < 1.0:
            break
        if moves.recount and badness >= LOST:
            # Half-found targets cost more than they explain, so the way to many leads through the closest fit.
            base = found[found.losses.sum(1).argmin(0, keepdim=True)]
        found += fit(moves.vary(base, count), likelihood, priors, _ITERATIONS)
        found += _relabelled(_best(found, moves), moves)
    for _ in range(_ROUNDS * moves.recount):
        best = _best(found, moves)
        fewer = moves.without_each_new(best)
        if fewer is None:
            break
        found += fit(fewer, likelihood, priors, _ITERATIONS)
        if bool(_best(found, moves).present.sum() == best.present.sum()):
            break
    return found


def _best(found: Fitted, moves: Moves) -> Fitted:
    return found[neg_log_posterior(found, moves).argmin(0, keepdim=True)]


def neg_log_posterior(found: Fitted, moves: Moves) -> Tensor:
    """(B,) minus the log posterior: the cost, and the price of each jump, arrival and departure."""
    present, tied = found.present[:, : moves.tracked], found.tied[:, : moves.tracked]
    changes = (~present).sum(1) + found.present[:, moves.tracked :].sum(1)
    return found.cost + JUMP * (present & ~tied).sum(1) + CHANGE * changes


def _relabelled(best: Fitted, moves: Moves) -> Fitted:
    """The same places, each given to the target that was predicted nearest, and tied to it where that is cheaper.

    A guess may well reach the right places with the wrong targets on them. This is what keeps the ids.
    """
    priors = moves.priors
    states, present, mean, std, free_std = fetch(
        best.states[0], best.present[0].double(), priors.tied_mean, priors.tied_std, priors.free_std
    )
    width, places = priors.width, np.flatnonzero(present)
    gaps = (states[places] - mean[:, None])[..., :width] / std[:, None, :width]
    tie = np.square(gaps).sum(axis=2) / 2 + np.log(std / free_std)[:, :width].sum(axis=1, keepdims=True)
    tracked = (np.arange(len(states)) < moves.tracked)[:, None]
    # Filling a tracked slot saves a departure. Among jumps, the shortest is taken.
    price = np.where(tracked, np.minimum(tie, JUMP + 1 - 1 / (1 + np.abs(tie))) - CHANGE, CHANGE)
    if width == 2:
        price += 1e6 * (states[places, 2] != mean[:, 2:])
    slots, chosen = linear_sum_assignment(price)
    there, tied = np.zeros((2, len(states)), bool)
    there[slots], tied[slots] = True, tracked[slots, 0] & (tie[slots, chosen] < JUMP)
    mean[slots] = states[places[chosen]]
    guess = Arrangements(*(torch.as_tensor(array[None], device=best.cost.device) for array in (mean, there, tied)))
    return fit(guess, moves.likelihood, priors, _ITERATIONS // 3)
