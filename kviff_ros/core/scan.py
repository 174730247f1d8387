"""Readings that have been matched to the layout."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from kviff_ros.core.readings import Array


@dataclass(frozen=True, eq=False)
class Scan:
    """m readings: their sensors' (m,) rows in the layout, (m,) values and (m, 3) positions.

    A NaN value is a sensor that spoke but had nothing usable to say. `repeats` is how many readings each value is
    the mean of.
    """

    time: float
    rows: NDArray[np.intp]
    values: Array
    positions: Array
    repeats: Array

    def only(self, chosen: NDArray[np.bool_] | NDArray[np.intp]) -> "Scan":
        return Scan(self.time, self.rows[chosen], self.values[chosen], self.positions[chosen], self.repeats[chosen])
