"""A tracker that may have to learn its calibration from the readings that it tracks."""

from collections import deque
from collections.abc import Mapping
from typing import Any

from kviff_ros.calibration.online import Learner, uncalibrated
from kviff_ros.core.errors import InputError
from kviff_ros.core.estimate import Estimate
from kviff_ros.core.readings import Readings
from kviff_ros.tracking.tracker import Tracker

_MOST_EARLY = 10_000  # Messages kept from before the first values, which take a second or so of readings.


class Learning:
    """Stands in front of the tracker. If the `given` values hold a calibration, it only passes the readings on."""

    def __init__(self, tracker: Tracker, given: Mapping[str, Any]) -> None:
        self._tracker = tracker
        self._learner = Learner(tracker.parameters, given, tracker.faults) if uncalibrated(given) else None
        self._early: deque[Readings] = deque()
        self._retuned: dict[str, Any] = {}

    @property
    def state(self) -> str:
        return "given" if self._learner is None else self._learner.state

    def feed(self, readings: Readings) -> list[Estimate]:
        if self._learner is None:
            return self._tracker.feed(readings)
        self._learner.hear(readings)
        self._early.append(readings)
        if len(self._early) > _MOST_EARLY:
            count = len(self._early.popleft().values)
            self._tracker.faults.report("not calibrated", f"readings were left out; {self.state}", count)
        return self.poll()

    def poll(self) -> list[Estimate]:
        """Take on what has been learnt meanwhile, and use the readings that were waiting for it. It never blocks."""
        if self._learner is None:
            return []
        if (parameters := self._learner.poll()) is not None:
            try:
                self._tracker.adopt(parameters.updated(self._retuned) if self._retuned else parameters)
            except InputError as error:
                self._tracker.faults.report("not calibrated", f"what was learnt cannot be used: {error}")
        estimates = []
        while self._early and self._learner.ready:
            estimates += self._tracker.feed(self._early.popleft())
        return estimates

    def retune(self, changes: Mapping[str, Any]) -> None:
        """What the user sets while the node runs outlasts later calibrations."""
        self._tracker.retune(changes)
        self._retuned |= changes

    def values(self) -> dict[str, Any]:
        """Every parameter as it stands, with all that has been learnt."""
        if self._learner is not None and not self._learner.ready:
            raise InputError("nothing has been learnt yet, because no readings have come")
        return {**self._tracker.parameters, **self._tracker.learnt()}

    def remembered(self) -> dict[str, Any]:
        """What a later run needs to go on from here."""
        return {"tracker": self._tracker.state(), "learner": self._learner.memory() if self._learner else None}

    def restore(self, remembered: Mapping[str, Any]) -> None:
        """Take up what an earlier run `remembered`, before any reading.

        Raises:
            InputError: It does not fit this run, and a part of it may have been taken up.
        """
        if (memory := remembered["learner"]) is not None:
            if self._learner is None:
                raise InputError("it holds a calibration that was learnt, and now one is given")
            self._learner.recall(memory)
            if (parameters := self._learner.poll()) is not None:
                self._tracker.adopt(parameters)
        self._tracker.restore(remembered["tracker"])

    def close(self) -> None:
        if self._learner is not None:
            self._learner.close()
