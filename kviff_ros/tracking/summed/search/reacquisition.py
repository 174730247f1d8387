"""Track initiation and reacquisition: when to search a scan, for how many targets, and what comes of it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from kviff_ros.core.area import Area
from kviff_ros.core.estimate import TargetTable
from kviff_ros.core.readings import Array
from kviff_ros.core.scan import Scan
from kviff_ros.filters.devices.transfer import fetch
from kviff_ros.models.gain_map import GainMap
from kviff_ros.models.measurement import MeasurementModel
from kviff_ros.models.scan_likelihood import ScanLikelihood
from kviff_ros.parameters.parameters import Parameters
from kviff_ros.tracking.summed.search.arrangements import Arrangements, Priors, losses
from kviff_ros.tracking.summed.search.fading_count import FadingCount
from kviff_ros.tracking.summed.search.moves import Moves
from kviff_ros.tracking.summed.search.rounds import JUMP, LOST, misfit, neg_log_posterior, search
from kviff_ros.tracking.summed.search.track_manager import Table, TrackManager

_FAINT = 25.0  # A target is in doubt if the scan's cost rises by less than this without it.
_SHARP = 0.01  # A cloud narrower than this share of the area is placed by its readings.
_SUSPECT = 2.5  # The misfit, with hardly any allowance for faulty sensors, that sets off a search.
_MOST_DOUBTED = 16  # Targets whose absence one search tries. Of more, it takes a random few, to bound its cost.
_MOST_NEW = 8  # Targets that one search may add; its cost grows with the square of the slots.
_EAGER = 4  # Searches in a row, for a bad fit that lasts, before they are spaced out.
_LONGEST_REST = 8  # Updates between searches then, which keeps their cost to about that of the updates.
_FREE_STD = 0.4  # Of the area's sides: a Gaussian this wide has the same density at its centre as the uniform prior.
_STRAYED = 3.5  # Standard deviations from the prediction, past which an ensemble has no particles.
_LOOSER = 2.5  # A prediction that led to a bad fit may come from a wrong mode, so the search trusts it this much less.


@dataclass(frozen=True, eq=False)
class Prediction:
    """The tracked targets' (K, 2 or 3) predicted `mean` and `std`, and where the filter's update put them.

    `misfit` is that update's, and `step` is how far the motion noise carries a target between updates.
    """

    ids: list[int]
    mean: Array
    std: Array
    updated: Array
    misfit: float
    step: float


@dataclass(frozen=True, eq=False)
class Finding:
    """The targets to go on with.

    Attributes:
        states, spread: (K, 3).
        slots: Each one's index among the tracked targets, or −1 for a new one.
        tied: Whether it is near its prediction,
        strayed: and whether it is all the same too far from it for an update to get there.
    """

    states: Array
    spread: Array
    slots: np.ndarray
    tied: np.ndarray
    strayed: np.ndarray


class Reacquisition:
    """Searches a scan for the targets. With `targets.count` 0 it also decides how many there are."""

    def __init__(self, parameters: Parameters, model: MeasurementModel, gain_map: GainMap | None) -> None:
        self._recovers = parameters.filter.method == "kviff"
        self._count, self._most = parameters.targets.count, parameters.targets.max_count
        self._strengths, self._strength_std = np.log(parameters.targets.strength), parameters.targets.strength_std
        self._random = np.random.default_rng([parameters.filter.seed, 0x5EA2C4])
        self._manager, self._fading_count = TrackManager(), FadingCount(parameters, model)
        self._wanted: int | None = self._count or None  # The number to look for; None leaves it to the manager.
        self._idle = self._searches = 0  # Updates since the last search, and searches since the last good fit.
        self._tolerated = 0.0
        self._jumped = -1  # The id of the target that jumped last.

    def state(self) -> dict[str, Any]:
        return {
            "random": self._random.bit_generator.state,
            "schedule": [self._idle, self._searches, self._tolerated, self._jumped],
            "manager": self._manager.state(),
            "fading_count": self._fading_count.state(),
        }

    def restore(self, state: dict[str, Any]) -> None:
        self._random.bit_generator.state = state["random"]
        self._idle, self._searches, self._tolerated, self._jumped = state["schedule"]
        self._manager.restore(state["manager"])
        self._fading_count.restore(state["fading_count"])

    def due(
        self,
        scan: Scan,
        likelihood: ScanLikelihood,
        table: TargetTable,
        badness: float,
        area: Area,
        dt: float,
        paused: bool,
    ) -> bool:
        """Whether to search, given the targets and the misfit of the filter's update."""
        vague = np.sqrt(table.covariances.trace(axis1=1, axis2=2)) > _SHARP * area.diagonal
        if not self._count:
            self._wanted = self._fading_count.update(scan, likelihood, area, len(table))
        due = self._scheduled(badness, int(vague.sum())) or paused
        if self._wanted is not None:
            self._manager.forget()
            return self._wanted != len(table) or (due and self._recovers and self._wanted > 0)
        if due:
            return True
        found = torch.as_tensor(np.column_stack([table.positions, table.strengths]), device=likelihood.positions.device)
        signals = likelihood.decay(found[:, :2]) * found[:, 2:]
        without, together = (losses(likelihood.residual(signals.sum(0) - less))[0].sum(-1) for less in (signals, 0))
        return bool((without - together < _FAINT).any())

    def _scheduled(self, badness: float, vague: int) -> bool:
        """Whether to search, given the misfit of the filter's update and the number of `vague` targets.

        Where searching does not help, as under a wrong noise level, it is tried less and less often. Where readings
        are too noisy to place a target well, a wrong arrangement does not fit badly either, so it is tried regularly.
        """
        self._idle += 1
        if badness < _SUSPECT:
            self._searches = 0
        elif self._idle > min(self._searches - _EAGER, _LONGEST_REST) or badness >= self._tolerated + LOST:
            self._searches, self._tolerated = self._searches + 1, badness
            return True
        ambiguous = vague >= (2 if self._wanted else 1)  # Of an unknown number, one vague target may be two.
        return self._manager.undecided or (ambiguous and self._idle > _LONGEST_REST)

    def find(self, likelihood: ScanLikelihood, area: Area, prediction: Prediction) -> Finding:
        self._idle, suspect = 0, prediction.misfit >= _SUSPECT
        tracked, device = len(prediction.ids), likelihood.positions.device
        wanted = self._wanted
        if wanted == 0:
            return Finding(np.empty((0, 3)), np.empty((0, 3)), np.empty(0, int), *np.empty((2, 0), bool))
        slots = max(wanted or min(tracked + _MOST_NEW, self._most), tracked)
        width = 3 if self._strength_std else 2
        free_mean = np.column_stack([np.tile(area.centre, (slots, 1)), np.resize(self._strengths, slots)])
        free_std = np.tile([*area.size * _FREE_STD, self._strength_std or 1.0], (slots, 1))
        mean, std = free_mean.copy(), free_std.copy()
        mean[:tracked, :width], std[:tracked, :width] = prediction.mean, prediction.std
        std[:tracked, :2] *= _LOOSER if suspect else 1.0
        newcomer = self._manager.newcomer if tracked < slots else None
        if newcomer is not None:
            step = [prediction.step, prediction.step, 1e-3]
            mean[tracked], std[tracked] = newcomer.state, np.hypot(newcomer.spread, step)

        bounds = (np.append(area.low, -np.inf), np.append(area.high, np.inf))
        tensors = [torch.as_tensor(array, device=device) for array in (mean, std, free_mean, free_std, *bounds)]
        moves = Moves(likelihood, Priors(width, *tensors), area, tracked, not wanted, self._random)
        first = self._first_guesses(mean, prediction, area, newcomer is not None)
        # Where only the filter's fit was in doubt, finding a good one settles it.
        thorough = not suspect or tracked != wanted
        found = search(Arrangements(*(torch.as_tensor(array, device=device) for array in first)), moves, thorough)

        flags = (found.present.double(), found.tied.double())
        parts = fetch(
            found.states, found.spread, *flags, found.losses, neg_log_posterior(found, moves), found.residuals
        )
        table = Table(parts[0], parts[1], parts[2] > 0, parts[3] > 0, parts[4], parts[5], misfit(parts[6]))
        row = self._best(table, prediction) if wanted else self._manager.choose(table, prediction.ids)
        chosen = np.flatnonzero(table.present[row])
        states, old = table.states[row, chosen], chosen < tracked
        tied, strayed = table.tied[row, chosen] & old, np.zeros(len(chosen), bool)
        gaps = (states[tied, :2] - prediction.mean[chosen[tied], :2]) / prediction.std[chosen[tied], :2]
        strayed[tied] = np.linalg.norm(gaps, axis=1) > _STRAYED
        self._jumped = next((prediction.ids[slot] for slot in chosen[old & ~tied]), self._jumped)
        return Finding(states, table.spread[row, chosen], np.where(old, chosen, -1), tied, strayed)

    def _best(self, table: Table, prediction: Prediction) -> int:
        """The likeliest row. A track whose target has gone often jumps onto another, and is then the one to go."""
        cost = table.neg_log_posterior
        if self._jumped in prediction.ids and table.present[0].sum() < len(prediction.ids):
            slot, places, std = prediction.ids.index(self._jumped), prediction.mean[:, :2], prediction.std[:, :2]
            apart = np.linalg.norm((places - places[slot]) / np.hypot(std, std[slot]), axis=1)
            if (apart < _STRAYED).sum() > 1:
                cost = cost + JUMP * table.present[:, slot]
        return int(cost.argmin())

    def _first_guesses(self, mean: Array, prediction: Prediction, area: Area, newcomer: bool) -> list[np.ndarray]:
        """States, presence and ties of the guesses that every search has: the filter's own, and the prediction.

        Where one target is to go, they are those without each in turn. The track manager needs both kinds, and one
        with its newcomer.
        """
        tracked, slots = len(prediction.ids), np.arange(len(mean))
        tied = [slots < tracked] * 2
        if not self._wanted or self._wanted < tracked:
            doubted = self._random.permutation(tracked)[:_MOST_DOUBTED]
            fewer = [tied[0] & (slots != slot) for slot in doubted]
            tied = fewer if self._wanted else tied + fewer + [slots <= tracked] * newcomer
        states = np.tile(mean, (len(tied), 1, 1))
        states[0, :tracked, : prediction.updated.shape[1]] = prediction.updated
        states[:2, tracked:, :2] = area.low + area.size * self._random.random((2, len(slots) - tracked, 2))
        return [states, np.array(tied) | (self._wanted == len(slots)), np.array(tied)]
