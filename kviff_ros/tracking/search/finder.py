"""When to search, and what comes of it."""

from dataclasses import dataclass

import numpy as np
import torch

from kviff_ros.tracking.area import Area
from kviff_ros.tracking.belief import fetch
from kviff_ros.tracking.parameters import Parameters
from kviff_ros.tracking.readings import Array
from kviff_ros.tracking.search.arrangements import Arrangements, Priors
from kviff_ros.tracking.search.census import Census, Table
from kviff_ros.tracking.search.moves import Moves
from kviff_ros.tracking.search.rounds import misfit, odds, search
from kviff_ros.tracking.signal import Hearing

LOST = 3.0  # `misfit` from which the targets no longer explain the readings
_LONGEST_REST = 8  # updates


@dataclass(frozen=True, eq=False)
class Finding:
    """The targets to go on with, as (K, 3) states and spreads.

    `slots` gives each one's index among the tracked targets, or −1 for a new one; `tied`, whether it is where its
    prediction had it.
    """

    states: Array
    spread: Array
    slots: np.ndarray
    tied: np.ndarray


class Finder:
    """Searches a frame for the targets. With `targets.count` 0 it also decides how many there are."""

    def __init__(self, parameters: Parameters) -> None:
        self._count, self._most = parameters["targets.count"], parameters["targets.max_count"]
        self._strengths, self._strength_std = np.log(parameters["targets.strength"]), parameters["targets.strength_std"]
        self._random = np.random.default_rng([parameters["filter.seed"], 0x5EA2C4])
        self._census = Census()
        self._rest = self._next_rest = 0
        self._tolerated = 0.0

    def due(self, badness: float, faint: bool) -> bool:
        """Whether to search, given the filter's misfit and whether some target is barely heard.

        Where searching does not help, as under a wrong noise level, it is tried less and less often.
        """
        if not self._count and (faint or self._census.undecided):
            return True
        if badness < LOST:
            self._rest = self._next_rest = 0
            return False
        self._rest -= 1
        if self._rest >= 0 and badness < self._tolerated + LOST:
            return False
        self._rest, self._tolerated = max(self._next_rest - 2, 0), badness
        self._next_rest = min(self._next_rest + 1, _LONGEST_REST + 2)
        return True

    def find(
        self,
        hearing: Hearing,
        area: Area,
        ids: list[int],
        mean: Array,
        std: Array,
        now: Array,
        step: float,
        rounds: int,
    ) -> Finding:
        """Search around the (K, 3) predicted `mean` and `std` of the targets `ids`, which the filter puts at `now`.

        `step` is how far the motion noise carries a target between updates.
        """
        tracked, device = len(ids), hearing.positions.device
        slots = self._count or min(tracked + 4, max(self._most, tracked))
        free_mean = np.column_stack([np.tile(area.centre, (slots, 1)), np.resize(self._strengths, slots)])
        free_std = np.tile([*area.size / 2.5, self._strength_std or 1.0], (slots, 1))
        tied_mean, tied_std = free_mean.copy(), free_std.copy()
        width = 3 if self._strength_std else 2
        tied_mean[:tracked, :width], tied_std[:tracked, :width] = mean[:, :width], std[:, :width]

        states = np.tile(tied_mean, (2, 1, 1))
        states[0, :tracked, :width] = now[:, :width]
        states[:, tracked:, :2] = area.low + area.size * self._random.random((2, slots - tracked, 2))
        tied = np.tile(np.arange(slots) < tracked, (2, 1))
        present = tied | bool(self._count)
        if not self._count:
            states, present, tied = self._recounts(states, present, tied_mean, tied_std, step, tracked)

        priors = Priors(*torch.as_tensor(np.stack([tied_mean, tied_std, free_mean, free_std]), device=device), width)
        moves = Moves(hearing, priors, area, tracked, not self._count, self._random)
        first = Arrangements(*(torch.as_tensor(array, device=device) for array in (states, present, tied)))
        found = search(first, moves, rounds)
        flags = (found.present.double(), found.tied.double())
        parts = fetch(found.states, found.spread, *flags, found.losses, odds(found, moves), misfit(found.residuals))
        table = Table(parts[0], parts[1], parts[2] > 0, parts[3] > 0, *parts[4:])
        row = int(table.odds.argmin()) if self._count else self._census.choose(table, ids)
        chosen = np.flatnonzero(table.present[row])
        old = chosen < tracked
        return Finding(
            table.states[row, chosen],
            table.spread[row, chosen],
            np.where(old, chosen, -1),
            table.tied[row, chosen] & old,
        )

    def _recounts(
        self, states: Array, present: np.ndarray, mean: Array, std: Array, step: float, tracked: int
    ) -> tuple[Array, np.ndarray, np.ndarray]:
        """Add the guesses that the census always needs: without each target, and with its newcomer."""
        rows = [*present, *(present[0] & (np.arange(len(mean)) != slot) for slot in range(tracked))]
        newcomer = self._census.newcomer
        if newcomer is not None and tracked < len(mean):
            mean[tracked], std[tracked] = newcomer.state, np.hypot(newcomer.spread, [step, step, 1e-3])
            rows.append(np.arange(len(mean)) <= tracked)
        return np.concatenate([states[:1], np.tile(mean, (len(rows) - 1, 1, 1))]), np.array(rows), np.array(rows)
