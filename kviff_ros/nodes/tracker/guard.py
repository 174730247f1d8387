"""Keeping the node up, whatever a user's motion model or a broken GPU raises."""

import traceback
from collections.abc import Callable
from functools import wraps
from typing import Any

from kviff_ros.core.faults import Faults


class Guard:
    """Wraps callbacks. An error in one is counted and followed by `recover`, which may fail as well."""

    def __init__(self, faults: Faults, recover: Callable[[], None]) -> None:
        self._faults, self._recover = faults, recover

    def __call__(self, callback: Callable[..., None]) -> Callable[..., None]:
        @wraps(callback)  # rclpy reads the signature.
        def guarded(*arguments: Any) -> None:
            try:
                callback(*arguments)
            except Exception as error:
                outcome = "starting again"
                try:
                    self._recover()
                except Exception as second:
                    outcome = f"starting again failed too, with {described(second)}"
                self._faults.report("failed update", f"{described(error)}; {outcome}")

        return guarded


def described(error: Exception) -> str:
    place = traceback.extract_tb(error.__traceback__)[-1]
    return f"{error!r:.300} at {place.filename}:{place.lineno}"
