"""Deciding which stamps to believe."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from kviff_ros.core.faults import Faults
from kviff_ros.core.readings import Readings
from kviff_ros.intake.window import stored, unstored

_PAUSE = 30.0  # A step forward of more seconds than this waits for a second reading to confirm it.
_CREDIBLE = 30 * 86400.0  # A lone step forward up to this long is believed once the input has gone quiet.


@dataclass(frozen=True)
class Jump:
    """The stamps go on from `time`, and the step to it is no time that passed. With `restart`, a new run begins."""

    time: float
    restart: bool = False


class TimestampGate:
    """A stamp far from the others is held until the next one shows whether the clock jumped or the stamp is wrong.

    Args:
        slack: The seconds by which a stamp may be behind the newest.
        outage: After `restore`, a first step longer than this is time that the tracker was off.
    """

    def __init__(self, slack: float, outage: float, faults: Faults) -> None:
        self._slack, self._outage, self._faults = slack, outage, faults
        self._newest = self._before = math.nan  # The two newest distinct stamps.
        self._held: Readings | None = None
        self._restored = False

    @property
    def waiting(self) -> bool:
        """Whether `release` has something to give."""
        return self._held is not None and 0 < self._held.time - self._newest < _CREDIBLE

    def admit(self, readings: Readings) -> list[Readings | Jump]:
        """What to use, in order."""
        time = readings.time
        if not abs(time) < 1e15:
            self._faults.report("bad stamp", f"the stamp {time} is no time; left out")
            return []
        restored, self._restored = self._restored, False
        # A computer without a clock of its own may come back from a power cut with an earlier time.
        if restored and (time - self._newest > self._outage or time - self._newest < -self._slack):
            self._drop()
            self._before = self._newest if time > self._newest else math.nan
            self._newest = time
            return [Jump(time), readings]
        admitted: list[Readings | Jump] = []
        if self._held is not None and not self._in_step(time) and -self._slack <= time - self._held.time < _CREDIBLE:
            admitted = self._believe_held()
        self._drop()
        if self._in_step(time):
            self._advance(time)
            return [*admitted, readings]
        if self._before - self._slack <= time < self._newest and not admitted:
            self._faults.report("bad stamp", f"the stamp {self._newest:.3f} was ahead of the readings around it")
            self._newest, self._before = time, math.nan
            return [Jump(time), readings]
        self._held = readings
        return admitted

    def follows(self, time: float) -> bool:
        """Admit a stamp that plainly follows the last, and say whether it did."""
        if self._held is not None or self._restored or not 0 <= time - self._newest <= self._slack:
            return False
        self._advance(time)
        return True

    def release(self) -> list[Readings | Jump]:
        """No reading has followed: take a held one as the end of a pause, if it can be that."""
        return self._believe_held() if self.waiting else []

    def state(self) -> dict[str, Any]:
        return {"stamps": np.array([self._newest, self._before]), "held": stored([self._held] if self._held else [])}

    def restore(self, state: dict[str, Any]) -> None:
        self._newest, self._before = state["stamps"].tolist()
        self._held = next(iter(unstored(state["held"])), None)
        self._restored = True

    def _in_step(self, time: float) -> bool:
        last_step = self._newest - self._before
        ahead = max(_PAUSE, 20 * self._slack, 3 * last_step if last_step < 3600 else 0.0)
        return math.isnan(self._newest) or -self._slack <= time - self._newest <= ahead

    def _advance(self, time: float) -> None:
        if not time <= self._newest:
            self._newest, self._before = time, self._newest

    def _believe_held(self) -> list[Readings | Jump]:
        held, self._held = self._held, None
        assert held is not None
        if held.time > self._newest:
            self._advance(held.time)
            return [held]
        self._faults.report("time jumped back", f"from {self._newest:.3f} to {held.time:.3f}; starting again")
        self._newest, self._before = held.time, math.nan
        return [Jump(held.time, restart=True), held]

    def _drop(self) -> None:
        held, self._held = self._held, None
        if held is not None:
            message = f"the stamp {held.time:.3f} is far from the others, which are at {self._newest:.3f}; left out"
            self._faults.report("bad stamp", message, len(held.values))
