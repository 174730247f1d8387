"""How often something may be published."""

import math

# Seconds' worth of publications that may follow each other at once after a lull, so that the last update of a burst of
# readings is not held up by the first.
_BURST = 0.2


class Pace:
    """A token bucket whose tokens are seconds (the generic cell rate algorithm)."""

    def __init__(self) -> None:
        self._due = -math.inf

    def wait(self, now: float) -> float:
        """The seconds until the next publication may go out; 0 or less if it may now."""
        return self._due - now

    def spend(self, now: float, seconds: float) -> None:
        """Note a publication that is to last for so many seconds."""
        self._due = max(self._due, now - _BURST) + seconds
