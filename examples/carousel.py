"""A motion model of your own: targets that ride a carousel about a known centre.

The module has to be importable, so put its folder on the path:

    PYTHONPATH=examples kviff_tracker --ros-args --params-file examples/carousel.yaml
"""

import math

import torch

CENTRE = (3.0, 3.0)
TURN_RATE = 1.0  # radians a second, anticlockwise


def move(state: torch.Tensor, dt: float) -> torch.Tensor:
    """Move (..., 2) positions on by dt seconds. The tracker adds the noise.

    For a state of x, y, vx, vy, set `move.size = 4` below the function.
    """
    cos, sin = math.cos(TURN_RATE * dt), math.sin(TURN_RATE * dt)
    centre = state.new_tensor(CENTRE)  # On the particles' device, and of their type.
    return centre + (state - centre) @ state.new_tensor([[cos, sin], [-sin, cos]])
