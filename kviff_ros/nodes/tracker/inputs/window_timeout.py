"""When to stop waiting for the readings that would complete a window."""

import math

WINDOW_MARGIN = 0.1  # Seconds of transport jitter that an open window waits for, beyond sensors.window.
# Tags' readings are used once there are this many and the first has waited for so many seconds. The batch is then worth
# an update of its own, and the seconds are enough for the messages that receivers send at one moment to join it.
BATCH, BATCH_WAIT = 200, 0.03
# Looks in a row that find simulated time unchanged before it counts as stopped. One is not enough: after a hold-up,
# the timer runs before the /clock messages that wait.
_STOPPED = 5


class WindowTimeout:
    """Follows the readings that the tracker holds. Times are in seconds, and `window` is `sensors.window`."""

    def __init__(self) -> None:
        self._tagged, self._batch_start = 0, math.inf
        self._last_heard = self._last_look = 0.0
        self._unchanged = 0

    @property
    def has_batch(self) -> bool:
        return self._tagged >= BATCH

    def heard(self, ros_time: float, monotonic: float, tagged: int) -> None:
        """Note a message that has joined the window, and how many of its readings count towards a batch."""
        self._last_heard = ros_time
        if tagged:
            self._tagged, self._batch_start = self._tagged + tagged, min(self._batch_start, monotonic)

    def closed(self) -> None:
        self._tagged, self._batch_start = 0, math.inf

    def wait(self, monotonic: float, window: float) -> float:
        """How long to wait for a further message."""
        return self._batch_start + BATCH_WAIT - monotonic if self.has_batch else window + WINDOW_MARGIN

    def batch_is_due(self, monotonic: float) -> bool:
        return self.has_batch and monotonic >= self._batch_start + BATCH_WAIT

    def clock_is_on_its_way(self, simulated: float, window: float) -> bool:
        """Look at simulated time after a wait: whether it still runs, and has not yet reached the window's end."""
        self._unchanged = self._unchanged + 1 if simulated == self._last_look else 0
        self._last_look = simulated
        return self._unchanged < _STOPPED and abs(simulated - self._last_heard) < window + WINDOW_MARGIN
