"""The floor plan, under a picture."""

from functools import lru_cache

import numpy as np
from matplotlib.axes import Axes
from matplotlib.image import AxesImage
from matplotlib.transforms import Affine2D
from numpy.typing import NDArray

from kviff_ros.models.floor_plan import FloorPlan
from kviff_ros.plots.zoom import shrunk

_MOST_PIXELS = 800  # a side; more cannot be seen, and slows every frame
# Unknown, free and occupied differ in opacity, so that a field shows through.
_SHADES = np.array([(70, 70, 80, opacity) for opacity in (35, 0, 120)], np.uint8)


def draw_floor(axes: Axes, plan: FloorPlan | None) -> AxesImage | None:
    """Shade what is not free, above images and below lines and points. The axes keep their limits."""
    if plan is None:
        return None
    (pixels, block), (x, y, yaw) = _pixels(plan), plan.origin
    extent = 0, pixels.shape[1], 0, pixels.shape[0]  # `imshow` would fit the limits to this.
    image = AxesImage(axes, origin="lower", extent=extent, interpolation="antialiased", zorder=0.8, in_layout=False)
    image.set_data(pixels)
    placed = Affine2D().scale(block * plan.resolution).rotate(yaw).translate(x, y)
    image.set_transform(placed + axes.transData)
    axes.add_image(image)
    image.set_clip_path(axes.patch)
    return image


@lru_cache(maxsize=1)  # Each panel of a picture asks for the same.
def _pixels(plan: FloorPlan) -> tuple[NDArray[np.uint8], int]:
    """RGBA, and the cells to a pixel's side."""
    kinds, block = shrunk(plan, _MOST_PIXELS)
    return _SHADES[kinds], block
