"""A floor plan as a nav_msgs/OccupancyGrid, and back."""

import array
import math

import numpy as np
from nav_msgs.msg import OccupancyGrid
from rclpy.qos import DurabilityPolicy, QoSProfile

from kviff_ros.core.errors import InputError
from kviff_ros.models.floor_plan import FloorPlan, check_plan_size

LATCHED = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
_LEVEL = 1e-2  # The sine of half the tilt that passes for none: about a degree.


def encode_grid(plan: FloorPlan, frame: str, elevation: float = 0.0) -> OccupancyGrid:
    grid = OccupancyGrid(data=array.array("b", plan.cells.astype(np.int8).tobytes()))
    grid.header.frame_id, info = frame, grid.info
    (info.height, info.width), info.resolution = plan.cells.shape, float(plan.resolution)
    info.origin.position.x, info.origin.position.y, yaw = map(float, plan.origin)
    info.origin.position.z = float(elevation)
    info.origin.orientation.z, info.origin.orientation.w = math.sin(yaw / 2), math.cos(yaw / 2)
    return grid


def decode_grid(grid: OccupancyGrid) -> FloorPlan:
    """The plan in the grid's own frame.

    Raises:
        InputError: The grid is too large, contradicts itself, is not level, or has no free cell.
    """
    info, turn = grid.info, grid.info.origin.orientation
    check_plan_size(info.height, info.width)
    if len(grid.data) != info.height * info.width:
        raise InputError(f"a grid of {info.width} × {info.height} cells has {len(grid.data)} values")
    if not math.hypot(turn.x, turn.y) <= _LEVEL * math.hypot(turn.z, turn.w) < math.inf:
        raise InputError(f"a grid's origin may be turned only about z, not by {[turn.x, turn.y, turn.z, turn.w]}")
    origin = info.origin.position.x, info.origin.position.y, 2 * math.atan2(turn.z, turn.w)
    resolution = float(str(np.float32(info.resolution)))  # The 0.05 that was meant, not the 0.0500000007 that was sent.
    return FloorPlan(np.array(grid.data, np.int8).reshape(info.height, info.width), resolution, origin)
