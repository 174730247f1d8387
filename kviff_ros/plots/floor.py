"""The floor plan, under a picture."""

from functools import lru_cache

import numpy as np
from matplotlib.axes import Axes
from matplotlib.image import AxesImage
from matplotlib.transforms import Affine2D
from numpy.typing import NDArray

from kviff_ros.models.floor_plan import FloorPlan

_MOST_PIXELS = 800  # a side; more cannot be seen, and slows every frame
_INK, _UNKNOWN, _OCCUPIED = (70, 70, 80), 35, 120  # The last two are opacities, so that a field shows through.


def draw_floor(axes: Axes, plan: FloorPlan | None, zorder: float = 0.8) -> AxesImage | None:
    """Shade what is not free, above images and below lines and points. The axes keep their limits."""
    if plan is None:
        return None
    (pixels, block), (x, y, yaw) = _pixels(plan), plan.origin
    extent = 0, pixels.shape[1], 0, pixels.shape[0]  # `imshow` would fit the limits to this.
    image = AxesImage(axes, origin="lower", extent=extent, interpolation="antialiased", zorder=zorder, in_layout=False)
    image.set_data(pixels)
    placed = Affine2D().scale(block * plan.resolution).rotate(yaw).translate(x, y)
    image.set_transform(placed + axes.transData)
    axes.add_image(image)
    image.set_clip_path(axes.patch)
    return image


@lru_cache(maxsize=1)  # Each panel of a picture asks for the same.
def _pixels(plan: FloorPlan) -> tuple[NDArray[np.uint8], int]:
    """RGBA, and the cells to a pixel's side. A pixel shows its darkest cell, so that thin walls stay."""
    opacity = np.where(plan.free, np.uint8(0), np.where(plan.cells < 0, np.uint8(_UNKNOWN), np.uint8(_OCCUPIED)))
    block = -(-max(opacity.shape) // _MOST_PIXELS)
    for axis in (0, 1):
        opacity = np.maximum.reduceat(opacity, np.arange(0, opacity.shape[axis], block), axis=axis)
    pixels = np.empty((*opacity.shape, 4), np.uint8)
    pixels[..., :3], pixels[..., 3] = _INK, opacity
    return pixels, block
