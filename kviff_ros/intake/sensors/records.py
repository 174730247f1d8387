"""What is kept of each sensor, in a form that can be stored."""

from typing import TYPE_CHECKING, Any

import numpy as np

from kviff_ros.core import limits


class Records:
    """Named arrays with a row for each row of the sensor registry. Each argument is what a row of one starts as.

    The names are those of a stored state. An array that such a state lacks stays as it started.
    """

    def __init__(self, **first: Any) -> None:
        vars(self).update({name: np.full((limits.SENSORS, *np.shape(row)), row) for name, row in first.items()})

    def state(self, count: int) -> dict[str, Any]:
        return {name: rows[:count].copy() for name, rows in vars(self).items()}

    def restore(self, state: dict[str, Any]) -> None:
        for name in vars(self).keys() & state.keys():
            vars(self)[name][: len(state[name])] = state[name]

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> np.ndarray: ...
