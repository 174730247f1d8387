"""How many targets sharp scans hold: a sequential probability ratio test for one more, and for each one's absence.

Evidence is a log Bayes factor, added up over updates. A target is confirmed high above zero and retired only when
the evidence against it has added up too, so one that is barely heard does not flicker. Evidence that is
overwhelming decides in a single update.
"""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from kviff_ros.core.readings import Array
from kviff_ros.tracking.summed.search.hypotheses import LOST
from kviff_ros.tracking.summed.search.rounds import CHANGE

CONFIRM = 25.0  # log odds; the best of many guesses at noise alone stays far below it
RETIRE = 12.0  # Lower than CONFIRM: a target that is dropped in error is found again, and a ghost misleads.
_TOLL = 2.0  # Real errors last for many updates, so a newcomer must beat this in each, not merely break even.
_UPKEEP = 0.5  # A target that explains less than this in each update is not being heard, and goes in time.
_UNSURE = 9.0  # The most that an update counts for while nothing fits, so that it takes three to confirm.


@dataclass(frozen=True, eq=False)
class Table:
    """The B fitted hypotheses on the host; see `Fitted`. `neg_log_posterior` includes the price of changes."""

    states: Array
    spread: Array
    present: np.ndarray
    tied: np.ndarray
    losses: Array
    neg_log_posterior: Array
    misfit: Array

    def best(self, among: np.ndarray) -> int | None:
        return int(np.where(among, self.neg_log_posterior, np.inf).argmin()) if among.any() else None


@dataclass(frozen=True, eq=False)
class Newcomer:
    """A target that is not confirmed yet: its (3,) state and spread, and the evidence for it."""

    state: Array
    spread: Array
    evidence: float


class TrackManager:
    """Chooses among a search's hypotheses. The newcomer, if there is one, has the first slot after the targets."""

    def __init__(self) -> None:
        self.newcomer: Newcomer | None = None
        self._against: dict[int, float] = {}
        self._for_change = 0.0

    @property
    def undecided(self) -> bool:
        return self.newcomer is not None or self._for_change > 0 or any(self._against.values())

    def state(self) -> dict[str, Any]:
        against = [list(pair) for pair in self._against.items()]
        newcomer = self.newcomer and asdict(self.newcomer)
        return {"newcomer": newcomer, "against": against, "for_change": self._for_change}

    def restore(self, state: dict[str, Any]) -> None:
        self.newcomer = state["newcomer"] and Newcomer(**state["newcomer"])
        self._against = dict(state["against"])
        self._for_change = state["for_change"]

    def choose(self, table: Table, ids: list[int]) -> int:
        """The row of the hypothesis to go on with."""
        kept, added = table.present[:, : len(ids)], table.present[:, len(ids) :].sum(axis=1)
        best = int(table.neg_log_posterior.argmin())
        # A jump counts only if nothing is likelier. Otherwise it would move a target onto one that has just arrived.
        credible = table.tied[:, : len(ids)].all(axis=1) | (np.arange(len(added)) == best)
        same = table.best(kept.all(axis=1) & (added == 0) & credible)
        assert same is not None
        # While the targets as they are do not fit at all, any change may gather evidence, of several targets at once.
        gain = _gain(table, same, best, bool(added[best]))
        self._for_change = self._for_change + gain if table.misfit[same] >= LOST and gain > _TOLL else 0.0
        if max(gain, self._for_change) > CONFIRM:
            return self._settle(best)

        against = {}
        for slot, target in enumerate(ids):
            without = table.best(~kept[:, slot] & (kept.sum(axis=1) == len(ids) - 1) & (added == 0))
            gain = 0.0 if without is None else _gain(table, same, without, False) + CHANGE + _UPKEEP
            against[target] = max(0.0, self._against.get(target, 0.0) + gain)
            if against[target] > RETIRE and without is not None:
                return self._settle(without)
        self._against = against

        one_more, before, self.newcomer = kept.all(axis=1) & (added == 1), self.newcomer, None
        again = one_more & table.tied[:, len(ids) :].any(axis=1) & table.present[:, len(ids) :][:, :1].all(axis=1)
        for among, earlier in ((one_more & ~again, 0.0), (again, before.evidence if before else 0.0)):
            row = table.best(among)
            evidence = 0.0 if row is None else earlier + _gain(table, same, row, True) + CHANGE - _TOLL
            if row is not None and evidence > (self.newcomer.evidence if self.newcomer else 0.0):
                if evidence > CONFIRM:
                    return self._settle(row)
                slot = len(ids) + int(table.present[row, len(ids) :].argmax())
                self.newcomer = Newcomer(table.states[row, slot], table.spread[row, slot], evidence)
        return same

    def forget(self) -> None:
        self.newcomer, self._against, self._for_change = None, {}, 0.0

    def _settle(self, row: int) -> int:
        self.forget()
        return row


def _gain(table: Table, old: int, new: int, adds: bool) -> float:
    """The log odds of one hypothesis against another. No single sensor can speak for a new target."""
    gain = table.neg_log_posterior[old] - table.neg_log_posterior[new]
    if adds:
        gain -= max((table.losses[old] - table.losses[new]).max(), 0.0)
    return float(gain if table.misfit[new] < LOST else min(gain, _UNSURE))
