"""Track initiation and reacquisition: when to search a scan, for how many targets, and what comes of it."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import torch

from kviff_ros.core.area import Area
from kviff_ros.core.estimate import TargetTable
from kviff_ros.core.readings import Array
from kviff_ros.core.scan import Scan
from kviff_ros.filters.devices.transfer import fetch
from kviff_ros.models.scan_likelihood import ScanLikelihood
from kviff_ros.models.sensor_model import SensorModel
from kviff_ros.parameters.parameters import Parameters
from kviff_ros.tracking.summed.search.fading_count import FadingCount
from kviff_ros.tracking.summed.search.hypotheses import LOST, Hypotheses, Priors, losses, misfit
from kviff_ros.tracking.summed.search.rounds import Search
from kviff_ros.tracking.summed.search.track_manager import Table, TrackManager
from kviff_ros.tracking.summed.state_layout import POSITION

_FAINT = 25.0  # A target is in doubt if the scan's cost rises by less than this without it.
_SUSPECT = 2.5  # The misfit, with hardly any allowance for faulty sensors, that sets off a search.
_MOST_DOUBTED = 16  # Targets whose absence one search tries. Of more, it takes a random few, to bound its cost.
_MOST_NEW = 8  # Targets that one search may add. Its cost grows with the square of the slots.
_EAGER = 4  # Searches in a row, for a bad fit that lasts, before they are spaced out.
_LONGEST_REST = 8  # Updates between searches then, which keeps their cost to about that of the updates.
_FREE_STD = 0.4  # Of the area's sides: a Gaussian this wide has the same density at its centre as the uniform prior.


@dataclass(frozen=True, eq=False)
class Prediction:
    """The tracked targets' (K, 2 or 3) predicted `mean` and `std`, and where the filter's update put them.

    `step` is how far the motion noise carries a target between updates.
    """

    ids: list[int]
    mean: Array
    std: Array
    updated: Array
    step: float


@dataclass(frozen=True, eq=False)
class Finding:
    """The targets to go on with.

    Attributes:
        states, spread: (K, 3).
        slots: Each one's index among the tracked targets, or −1 for a new one.
        tied: Whether it is near its prediction.
    """

    states: Array
    spread: Array
    slots: np.ndarray
    tied: np.ndarray


@dataclass
class _BackOff:
    """Where searching does not mend a bad fit, as under a wrong noise level, it is tried less and less often."""

    idle: int = 0  # Updates since the last search.
    searches: int = 0  # Searches since the last good fit.
    tolerated: float = 0.0  # The misfit that set off the last of them.

    def due(self, badness: float) -> bool:
        self.idle += 1
        if badness < _SUSPECT:
            self.searches = 0
        elif self.idle > min(self.searches - _EAGER, _LONGEST_REST) or badness >= self.tolerated + LOST:
            self.searches += 1
            self.tolerated = badness
            return True
        return False


class Reacquisition:
    """Searches a scan for the targets. With `targets.count` 0 it also decides how many there are."""

    def __init__(self, parameters: Parameters, model: SensorModel) -> None:
        self._recovers = parameters.filter.method == "kviff"
        self._targets = parameters.targets
        self._random = np.random.default_rng([parameters.filter.seed, 0x5EA2C4])
        self._back_off = _BackOff()
        self._manager = TrackManager()
        self._fading_count = FadingCount(parameters, model)
        self._wanted: int | None = self._targets.count or None  # None leaves the number to the manager.

    def state(self) -> dict[str, Any]:
        return {
            "random": self._random.bit_generator.state,
            "back_off": asdict(self._back_off),
            "manager": self._manager.state(),
            "fading_count": self._fading_count.state(),
        }

    def restore(self, state: dict[str, Any]) -> None:
        self._random.bit_generator.state = state["random"]
        self._back_off = _BackOff(**state["back_off"])
        self._manager.restore(state["manager"])
        self._fading_count.restore(state["fading_count"])

    def due(
        self, scan: Scan, likelihood: ScanLikelihood, table: TargetTable, badness: float, area: Area, paused: bool
    ) -> bool:
        """Whether to search, given the targets and the misfit of the filter's update."""
        if not self._targets.count:
            self._wanted = self._fading_count.update(scan, likelihood, area, len(table))
        due = self._back_off.due(badness) or paused
        if self._wanted is not None:
            self._manager.forget()
            return self._wanted != len(table) or (due and self._recovers and self._wanted > 0)
        return due or self._manager.undecided or _has_faint_target(likelihood, table)

    def find(self, likelihood: ScanLikelihood, area: Area, prediction: Prediction) -> Finding:
        self._back_off.idle = 0
        tracked, wanted, device = len(prediction.ids), self._wanted, likelihood.positions.device
        if wanted == 0:
            return Finding(np.empty((0, 3)), np.empty((0, 3)), np.empty(0, int), np.empty(0, bool))
        slots = max(wanted or min(tracked + _MOST_NEW, self._targets.max_count), tracked)
        width = prediction.mean.shape[1]
        free_mean = np.column_stack(
            [np.tile(area.centre, (slots, 1)), np.resize(np.log(self._targets.strength), slots)]
        )
        free_std = np.tile([*area.size * _FREE_STD, self._targets.strength_std or 1.0], (slots, 1))
        mean, std = free_mean.copy(), free_std.copy()
        mean[:tracked, :width] = prediction.mean
        std[:tracked, :width] = prediction.std
        newcomer = self._manager.newcomer if tracked < slots else None
        if newcomer is not None:
            mean[tracked] = newcomer.state
            std[tracked] = np.hypot(newcomer.spread, [prediction.step, prediction.step, 1e-3])

        bounds = (np.append(area.low, -np.inf), np.append(area.high, np.inf))
        tensors = [torch.as_tensor(array, device=device) for array in (mean, std, free_mean, free_std, *bounds)]
        search = Search(likelihood, Priors(width, *tensors), area, tracked, not wanted, self._random)
        found = search.run(Hypotheses.on(device, *self._first_guesses(mean, prediction, area, newcomer is not None)))

        flags = (found.present.double(), found.tied.double())
        states, spread, present, tied, loss, cost, residuals = fetch(
            found.states, found.spread, *flags, found.losses, search.neg_log_posterior(found), found.residuals
        )
        table = Table(states, spread, present > 0, tied > 0, loss, cost, misfit(residuals))
        row = int(cost.argmin()) if wanted else self._manager.choose(table, prediction.ids)
        chosen = np.flatnonzero(present[row])
        old = chosen < tracked
        return Finding(
            states[row, chosen], spread[row, chosen], np.where(old, chosen, -1), table.tied[row, chosen] & old
        )

    def _first_guesses(self, mean: Array, prediction: Prediction, area: Area, newcomer: bool) -> list[np.ndarray]:
        """States, presence and ties of the hypotheses that every search has: the filter's own, and the prediction.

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
        untracked = states[:2, tracked:, POSITION]
        untracked[:] = area.low + area.size * self._random.random(untracked.shape)
        return [states, np.array(tied) | (self._wanted == len(slots)), np.array(tied)]


def _has_faint_target(likelihood: ScanLikelihood, table: TargetTable) -> bool:
    """Whether the scan would fit nearly as well without one of the targets. That one may have gone unnoticed."""
    found = torch.as_tensor(np.column_stack([table.positions, table.strengths]), device=likelihood.positions.device)
    signals = likelihood.decay(found[:, POSITION]) * found[:, -1:]
    without, together = (losses(likelihood.residual(signals.sum(0) - less))[0].sum(-1) for less in (signals, 0))
    return bool((without - together < _FAINT).any())
