"""The search itself: rounds of birth, death and relocation moves on the best hypothesis so far, at a bounded cost."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from kviff_ros.core.area import Area
from kviff_ros.core.readings import Array
from kviff_ros.filters.devices.transfer import fetch
from kviff_ros.models.scan_likelihood import ScanLikelihood
from kviff_ros.tracking.summed.search.hypotheses import (
    ANY_SENSOR,
    LOG_STRENGTH,
    LOST,
    Fitted,
    Hypotheses,
    Priors,
    fit,
    losses,
    misfit,
    residuals_of,
)
from kviff_ros.tracking.summed.state_layout import POSITION

JUMP = 8.0  # Minus the log of the prior odds that a target has jumped: once in 3,000 updates,
CHANGE = 5.0  # and that one has come or gone: once in 150.
_ROUNDS = 3  # With the variations in each, this bounds the time of a search.
_WORK = 4e6  # Variations × sensors × slots², which sets the variations in a round,
_FEWEST, _MOST, _MOST_RECOUNTING = 5, 36, 54  # within these bounds.
_ITERATIONS = 14  # Of Levenberg-Marquardt: enough from anywhere in the area. Hypotheses near an optimum get fewer.
_TRIES = 12  # Placements drawn for each variation. The one that explains most is fitted.
_NEAR = 0.4  # Of the sensors' spacing: the spread of a placement near a sensor, which covers its cell.

# The kinds of variation, as the targets that each drops and moves, and the fewest and the most that it adds.
_ALL = 1 << 20
_RELOCATIONS = ((0, 1, 0, 0), (0, 2, 0, 0), (0, _ALL, 0, 0), (0, 2, 0, 0))
_ARRIVALS = ((0, 0, 1, 1), (0, 0, 2, _ALL), (0, 0, 2, _ALL))
_RECOUNTS = ((0, 0, 1, 1), (0, 1, 0, 0), (1, 0, 0, 0), (0, 0, 2, _ALL), (0, _ALL, 0, 2), (0, 2, 0, 0), (0, 0, 1, 1))


@dataclass(frozen=True, eq=False)
class Search:
    """One scan's search. The first `tracked` slots have a prediction to be tied to.

    With `recount` it also varies the number of targets.
    """

    likelihood: ScanLikelihood
    priors: Priors
    area: Area
    tracked: int
    recount: bool
    random: np.random.Generator

    def run(self, first: Hypotheses) -> Fitted:
        """Fit `first`, then rounds of variations until the best fits well. Returns all that were fitted."""
        found = fit(first, self.likelihood, self.priors, _ITERATIONS // 2)
        for turn in range(_ROUNDS):
            base = self._best(found)
            badness = misfit(fetch(base.residuals[0])[0], ANY_SENSOR)
            if turn and badness < 1.0:
                break
            if self.recount and badness >= LOST:
                # Half-found targets cost more than they explain, so the way to many leads through the closest fit.
                base = found[found.losses.sum(1).argmin(0, keepdim=True)]
            found += fit(self._varied(base), self.likelihood, self.priors, _ITERATIONS)
            found += fit(self._relabelled(self._best(found)), self.likelihood, self.priors, _ITERATIONS // 3)
        return found

    def neg_log_posterior(self, found: Fitted) -> Tensor:
        """(B,) minus the log posterior: the cost, and the price of each jump, arrival and departure."""
        present, tied = found.present[:, : self.tracked], found.tied[:, : self.tracked]
        changes = (~present).sum(1) + found.present[:, self.tracked :].sum(1)
        return found.cost + JUMP * (present & ~tied).sum(1) + CHANGE * changes

    def _best(self, found: Fitted) -> Fitted:
        return found[self.neg_log_posterior(found).argmin(0, keepdim=True)]

    def _varied(self, base: Fitted) -> Hypotheses:
        """Variations of one hypothesis. They are drawn on the host, and judged on the device."""
        flags = torch.cat([base.present, base.tied]).double()
        start, (there, held), residuals, sensors = fetch(
            base.states[0], flags, base.residuals[0], self.likelihood.positions
        )
        present, placed = self._moves(there > 0)
        states = np.tile(start, (len(present), _TRIES, 1, 1))
        places = self._places(states.shape[:3], sensors, residuals)
        states[..., POSITION] = np.where(placed[:, None, :, None], places, states[..., POSITION])

        tries = Hypotheses.on(base.states.device, states, present, (held > 0) & ~placed)
        gaps = residuals_of(self.likelihood, tries.states.flatten(0, 1), tries.present.repeat_interleave(_TRIES, 0))
        best = losses(gaps)[0].sum(1).view(-1, _TRIES).argmin(1)
        return Hypotheses(tries.states[torch.arange(len(best), device=best.device), best], tries.present, tries.tied)

    def _moves(self, there: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each variation of the (S,) slots that are `there`: which are present, and which are placed anew."""
        kinds = np.array(_RELOCATIONS if not self.recount else _RECOUNTS if there.any() else _ARRIVALS)
        count = int(
            np.clip(
                _WORK / len(self.likelihood.positions) / len(there) ** 2,
                _FEWEST,
                _MOST_RECOUNTING if self.recount else _MOST,
            )
        )
        dropped, moved, fewest, most = np.resize(kinds, (count, 4)).T[..., None]
        spare = ~there & (np.arange(len(there)) >= self.tracked)
        number = self.random.integers(fewest, np.maximum(fewest, np.minimum(most, spare.sum())), endpoint=True)
        added = spare & (spare.cumsum() <= number)
        turns = np.where(there, self.random.random((count, len(there))), np.inf).argsort(axis=1).argsort(axis=1)
        return (there & (turns >= dropped)) | added, (there & (turns < moved)) | added

    def _places(self, shape: tuple[int, ...], sensors: Array, residuals: Array) -> Array:
        """Half anywhere in the area, and half near sensors that read more than the hypothesis gives them."""
        anywhere = self.area.low + self.area.size * self.random.random((*shape, 2))
        wanting = np.square(residuals.clip(max=0)) + 1e-9
        spacing = np.sqrt(self.area.size.prod() / len(sensors))
        near = sensors[self.random.choice(len(sensors), shape, p=wanting / wanting.sum())]
        near = (near + _NEAR * spacing * self.random.normal(size=near.shape)).clip(self.area.low, self.area.high)
        return np.where(self.random.random((*shape, 1)) < 0.5, anywhere, near)

    def _relabelled(self, best: Fitted) -> Hypotheses:
        """The same places, each given to the target that was predicted nearest, and tied to it where that is cheaper.

        A hypothesis may well reach the right places with the wrong targets on them. This is what keeps the ids.
        """
        priors, width = self.priors, self.priors.width
        states, present, mean, std, free_std = fetch(
            best.states[0], best.present[0].double(), priors.tied_mean, priors.tied_std, priors.free_std
        )
        places = np.flatnonzero(present)
        gaps = (states[places] - mean[:, None])[..., :width] / std[:, None, :width]
        tie = np.square(gaps).sum(axis=2) / 2 + np.log(std / free_std)[:, :width].sum(axis=1, keepdims=True)
        tracked = (np.arange(len(states)) < self.tracked)[:, None]
        # Filling a tracked slot saves a departure. Among jumps, the shortest is taken.
        price = np.where(tracked, np.minimum(tie, JUMP + 1 - 1 / (1 + np.abs(tie))) - CHANGE, CHANGE)
        if width == LOG_STRENGTH:  # Known strengths that differ cannot change places.
            price += 1e6 * (states[places, LOG_STRENGTH] != mean[:, LOG_STRENGTH, None])
        slots, chosen = linear_sum_assignment(price)
        there, tied = np.zeros((2, len(states)), bool)
        there[slots] = True
        tied[slots] = tracked[slots, 0] & (tie[slots, chosen] < JUMP)
        mean[slots] = states[places[chosen]]
        return Hypotheses.on(best.cost.device, mean[None], there[None], tied[None])
