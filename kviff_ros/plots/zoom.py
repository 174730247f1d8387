"""What a picture shows, and how large. RViz's markers and camera share this, and it needs no Matplotlib."""

import math
from collections.abc import Iterable

import numpy as np

from kviff_ros.core.readings import Array
from kviff_ros.models.floor_plan import FloorPlan
from kviff_ros.parameters.parameters import Parameters


def round_up(value: float) -> float:
    """The next of 1, 2 or 5 times a power of ten."""
    power = 10.0 ** math.floor(math.log10(value))
    return next(step for step in (1, 2, 5, 10) if step * power >= value * (1 - 1e-9)) * power


def magnification(reach: float, half_width: float, previous: float = 0.0) -> float:
    """A round factor by which `reach` fits into `half_width`.

    The previous one stays while it fits and is not far too small, since zooming at every frame makes a picture pump.
    """
    most = half_width / max(reach, 1e-9 * half_width)
    return previous if most / 2.7 <= previous <= most else 1 / round_up(1 / most)


def site_box(parameters: Parameters, plans: Iterable[FloorPlan | None]) -> Array | None:
    """The (2, 2) lower and upper corner of the area, the plans or the sensors. None if the readings have to say."""
    if parameters.area:
        return np.reshape(parameters.area, (2, 2))
    if corners := [corner for plan in plans if plan for corner in (plan.free_bounds.low, plan.free_bounds.high)]:
        return box_around(np.array(corners), 0.0)
    if parameters.sensors.x and not parameters.state_model:
        return box_around(parameters.sensors.places, 0.1)
    return None


def box_around(points: Array, margin: float) -> Array:
    """The corners of a box that holds (n, 2) points, with a margin of this share of its longer side."""
    border = margin * span if (span := np.ptp(points, axis=0).max()) else 1.0
    return np.array([points.min(axis=0) - border, points.max(axis=0) + border])


def close_up_box(site: Array) -> Array:
    """Where RViz's close-ups go: to the left of the site's box, and twice as high as wide."""
    span, middle = np.ptp(site, axis=0).max(), site[:, 1].mean()
    right = site[0, 0] - 0.12 * span
    return np.array([[right - 0.6 * span, middle - 0.6 * span], [right, middle + 0.6 * span]])


def shrunk(plan: FloorPlan, longest: int) -> tuple[np.ndarray, int]:
    """A plan in at most so many pixels a side, and the cells to a pixel's side.

    A pixel is 0 for unknown, 1 for free or 2 for occupied. It has the highest of its cells, so that thin walls stay.
    """
    kinds = np.where(plan.free, np.uint8(1), np.uint8(2)) * (plan.cells >= 0)
    block = math.ceil(max(kinds.shape) / longest)
    for axis in (0, 1) if block > 1 else ():
        kinds = np.maximum.reduceat(kinds, np.arange(0, kinds.shape[axis], block), axis)
    return kinds, block
