"""The floor plan, under a picture."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.image import AxesImage
from matplotlib.transforms import Affine2D

from kviff_ros.models.floor_plan import FloorPlan

_MOST_PIXELS = 1200  # a side; more cannot be seen, and slows every frame
_INK, _UNKNOWN, _OCCUPIED = (70, 70, 80), 35, 120  # The last two are opacities, so that a field shows through.


def draw_floor(axes: Axes, plan: FloorPlan | None, zorder: float = 0.8) -> AxesImage | None:
    """Shade what is not free, above images and below lines and points. The axes keep their limits."""
    if plan is None:
        return None
    opacity = np.where(plan.free, np.uint8(0), np.where(plan.cells < 0, np.uint8(_UNKNOWN), np.uint8(_OCCUPIED)))
    block = -(-max(opacity.shape) // _MOST_PIXELS)
    for axis in (0, 1):  # The darkest cell of each block, so that thin walls stay.
        opacity = np.maximum.reduceat(opacity, np.arange(0, opacity.shape[axis], block), axis=axis)
    pixels = np.empty((*opacity.shape, 4), np.uint8)
    pixels[..., :3], pixels[..., 3] = _INK, opacity
    x, y, yaw = plan.origin
    image = AxesImage(axes, origin="lower", interpolation="antialiased", zorder=zorder)
    image.set_data(pixels)
    image.set_transform(Affine2D().scale(block * plan.resolution).rotate(yaw).translate(x, y) + axes.transData)
    # Its own pixel coordinates put the first cell's centre at 0. Setting an extent instead would move the limits.
    image.set_transform(Affine2D().translate(0.5, 0.5) + image.get_transform())
    axes.add_image(image)
    image.set_clip_path(axes.patch)
    return image
