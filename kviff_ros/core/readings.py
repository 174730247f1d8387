"""What goes into the tracker."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Index = NDArray[np.intp]
Mask = NDArray[np.bool_]


@dataclass(frozen=True, eq=False)
class Readings:
    """The values that some sensors reported at one time: one message, or the rows of a file that share a stamp.

    Nothing here has to be clean: the tracker leaves out what it cannot use, and counts it.

    Attributes:
        time: Seconds.
        values: (m,) readings on the sensors' scale. NaN marks a sensor that has nothing to report.
        ids: Each reading's sensor. Text is an id of the layout. A whole number, which is all that a numeric cloud
            field can carry, is the id of that value or else the row of a layout whose ids are not all numbers.
            Without ids, sensors are recognised by position; without positions too, `values` is the whole layout
            in order.
        positions: (m, 3) where the sensors were. A row of NaN, or a NaN height, means "as in the layout".
        tags: Each reading's transmitter, where those name themselves. A number stands for its digits.
    """

    time: float
    values: Array
    ids: tuple[str | int, ...] | None = None
    positions: Array | None = None
    tags: tuple[str | int, ...] | None = None
