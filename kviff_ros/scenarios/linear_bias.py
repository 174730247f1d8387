"""The linear problem with process noise of mean 0.2, of which the filters know nothing."""

from dataclasses import replace
from functools import partial

from kviff_ros.scenarios import linear

SCENARIO = replace(
    linear.SCENARIO,
    name="linear_bias",
    summary="10D linear model with a hidden bias",
    draw=partial(linear.draw, bias=0.2),
    view=(-1, -1, 9, 9),
)
