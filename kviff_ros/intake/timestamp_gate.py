"""Deciding which stamps to believe."""

import math
from dataclasses import dataclass
from typing import Generic, TypeVar

from kviff_ros.core.faults import Faults
from kviff_ros.core.readings import Readings
from kviff_ros.core.scan import Scan

_PAUSE = 30.0  # seconds; a longer step forward waits for a second reading to confirm it
_CREDIBLE = 30 * 86400.0  # A lone step forward up to this long is believed once the input has gone quiet.


Item = TypeVar("Item", Scan, Readings)


@dataclass
class Stamped(Generic[Item]):
    """What to use. `restart`: time began again before it. `rewound`: the stamp before it was too late."""

    scan: Item
    restart: bool = False
    rewound: bool = False


class TimestampGate(Generic[Item]):
    """A stamp far from the others is held until the next one shows whether the clock jumped or the stamp is wrong."""

    def __init__(self, slack: float, faults: Faults) -> None:
        self._slack, self._faults = slack, faults
        self._newest = self._before = math.nan  # The two newest distinct stamps.
        self._held: Item | None = None

    @property
    def waiting(self) -> bool:
        """Whether `release` has something to give."""
        return self._held is not None and 0 < self._held.time - self._newest < _CREDIBLE

    def admit(self, scan: Item) -> list[Stamped[Item]]:
        if not abs(scan.time) < 1e15:
            self._faults.report("bad stamp", f"the stamp {scan.time} is no time; left out")
            return []
        admitted: list[Stamped[Item]] = []
        if self._held is not None:
            if not self._in_step(scan.time) and -self._slack <= scan.time - self._held.time < _CREDIBLE:
                admitted = self._jump()
            else:
                self._drop()
        if self._in_step(scan.time):
            admitted.append(self._advance(scan))
            return admitted
        if self._before - self._slack <= scan.time < self._newest and not admitted:
            self._faults.report("bad stamp", f"the stamp {self._newest:.3f} was ahead of the readings around it")
            self._newest, self._before = scan.time, math.nan
            return [Stamped(scan, rewound=True)]
        self._held = scan
        return admitted

    def follows(self, time: float) -> bool:
        """Admit a stamp that plainly follows the last, and say whether it did."""
        if self._held is not None or not 0 <= time - self._newest <= self._slack:
            return False
        if time > self._newest:
            self._newest, self._before = time, self._newest
        return True

    def release(self) -> list[Stamped[Item]]:
        """No reading has followed: take a held one as the end of a pause, if it can be that."""
        return self._jump() if self.waiting else []

    def _in_step(self, time: float) -> bool:
        last_step = self._newest - self._before
        ahead = max(_PAUSE, 20 * self._slack, 3 * last_step if last_step < 3600 else 0.0)
        return math.isnan(self._newest) or -self._slack <= time - self._newest <= ahead

    def _advance(self, scan: Item) -> Stamped[Item]:
        if not scan.time <= self._newest:
            self._newest, self._before = scan.time, self._newest
        return Stamped(scan)

    def _jump(self) -> list[Stamped[Item]]:
        scan, self._held = self._held, None
        assert scan is not None
        if scan.time > self._newest:
            return [self._advance(scan)]
        self._faults.report("time jumped back", f"from {self._newest:.3f} to {scan.time:.3f}; starting again")
        self._newest, self._before = scan.time, math.nan
        return [Stamped(scan, restart=True)]

    def _drop(self) -> None:
        scan, self._held = self._held, None
        assert scan is not None
        message = f"the stamp {scan.time:.3f} is far from the others, which are at {self._newest:.3f}; left out"
        self._faults.report("bad stamp", message, len(scan.values))
