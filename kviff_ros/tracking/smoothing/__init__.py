"""Smoothing: estimates that use the later readings too. It works on a tracker's output.

`blocks` holds a stretch of estimates and runs a backward pass over it: `joint` where one ensemble holds all targets,
and `independent` where each has its own. That goes on to `point_mass`, with its `windows`, for tags that move.
docs/floors.md has the equations.
"""

from kviff_ros.tracking.smoothing.blocks import smoothed

__all__ = ["smoothed"]
