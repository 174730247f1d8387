"""Putting stamps from clocks that disagree on one clock, by when the messages arrive."""

import math
from collections import deque
from collections.abc import Hashable
from dataclasses import replace
from statistics import median

import numpy as np

from kviff_ros.core import limits
from kviff_ros.core.faults import Faults
from kviff_ros.core.readings import Readings

TOLERANCE = 0.5  # Seconds. Stamps out of order by less are the network's doing, and the tracker takes them as they are.
_FEWEST, _KEPT = 3, 16  # Messages of a sender: enough that a stray stamp is outvoted, and that one came without delay.
_REAL_TIME = (0.8, 1.25)  # A rate within these is 1 but for the jitter of arrival.


class ClockCorrector:
    """Corrects the stamps of senders whose clocks are off. A sender is known by its first sensor, or else its topic.

    Nothing is done until stamps run backwards, so a replay in order is left alone at any speed. Then each sender's
    stamps are fitted as rate · arrival + phase, with one rate for all. As in NTP's clock filter, the messages that
    were delayed least give the phase. The right clock is the one that agrees with the arrival times, or else that of
    most senders.

    Attributes:
        offsets: The seconds by which each such sender's stamps are late.
    """

    def __init__(self, faults: Faults) -> None:
        self._faults = faults
        self.offsets: dict[Hashable, float] = {}
        self._heard: dict[Hashable, deque[tuple[float, float]]] = {}
        self._last: tuple[float, float] = math.nan, math.nan  # An arrival, and the stamp that was given out for it.
        self._rate, self._since_fit, self._disorder = 1.0, 0, False
        self._description = ""

    def corrected(self, readings: Readings, arrival: float, topic: str = "") -> Readings:
        """The readings of a message that arrived at `arrival`, on the common clock. A change is reported."""
        sender, stamp = readings.ids[0] if readings.ids else topic, readings.time
        heard = self._heard.pop(sender, None) or deque(maxlen=_KEPT)
        heard.append((arrival, stamp))
        self._heard[sender] = heard
        if len(self._heard) > limits.SENSORS:
            del self._heard[next(iter(self._heard))]
        now = self._last[1] + self._rate * (arrival - self._last[0])
        self._disorder |= stamp - self.offsets.get(sender, 0.0) < self._last[1] - TOLERANCE
        self._since_fit += 1
        # A fit goes through every sender, so it waits for as many messages. A good one stands until they are replaced.
        if self._since_fit >= len(self._heard) * (1 if self._disorder else _KEPT) and (self._disorder or self.offsets):
            self._fit()
            now = self._now(arrival, now)
        offset = self.offsets.get(sender, 0.0)
        if offset and abs(stamp - offset - now) < abs(stamp - now):  # Otherwise its clock has just been set right.
            readings = replace(readings, time=stamp - offset)
            self._faults.report("clock offset", self._describe(), len(readings.values))
        self._last = arrival, readings.time
        return readings

    def _now(self, arrival: float, otherwise: float) -> float:
        """The common clock, by the sender heard last among those that have it."""
        for sender, heard in reversed(self._heard.items()):
            if sender not in self.offsets and len(heard) >= _FEWEST:
                return heard[-1][1] + self._rate * (arrival - heard[-1][0])
        return otherwise

    def _fit(self) -> None:
        self._since_fit, self._disorder = 0, False
        known = {sender: heard for sender, heard in self._heard.items() if len(heard) >= _FEWEST}
        slopes = [(h[-1][1] - h[0][1]) / (h[-1][0] - h[0][0]) for h in known.values() if h[-1][0] > h[0][0]]
        if len(known) < 2 or not slopes or not (rate := median(slopes)) > 0:
            self.offsets = {}
            return
        self._rate = 1.0 if _REAL_TIME[0] < rate < _REAL_TIME[1] else rate
        start = self._last[0]
        each = [sorted(stamp - self._rate * (at - start) for at, stamp in heard) for heard in known.values()]
        phases = np.array([sender[-2] for sender in each])  # The very highest may be a stray stamp.
        # Where stamps and arrivals have little to do with each other, as in a replay at full speed, so have the phases.
        doubt = max(TOLERANCE, median(sender[-2] - sender[1] for sender in each))
        ordered = np.sort(phases)
        support = np.searchsorted(ordered, phases + doubt, "right") - np.searchsorted(ordered, phases - doubt)
        lag = np.abs(phases - start)
        right = phases[np.lexsort((lag, -support, lag > TOLERANCE))[0]]
        offsets = phases - np.median(phases[np.abs(phases - right) <= doubt])
        self.offsets = {
            sender: offset for sender, offset in zip(known, offsets.tolist(), strict=True) if abs(offset) > doubt
        }
        self._description = ""

    def _describe(self) -> str:
        if not self._description:
            self._description = f"{describe_offsets(self.offsets)}; corrected from the times of arrival"
        return self._description


def describe_offsets(offsets: dict[Hashable, float] | dict[str, float]) -> str:
    """Name the sensors whose stamps are late by these seconds, together where they are late alike."""
    groups: dict[str, list[str]] = {}
    for sensor, offset in sorted(offsets.items(), key=lambda pair: str(pair[0])):
        groups.setdefault(f"{abs(offset):.1f} s {'ahead of' if offset > 0 else 'behind'}", []).append(str(sensor))
    parts = [f"the clock of {', '.join(names):.300} is {how} the others" for how, names in groups.items()]
    return "; ".join(parts[:8]) + ("; and more" if len(parts) > 8 else "")
