"""The four targets with a pull towards the origin, of which the filters know nothing."""

from dataclasses import replace
from functools import partial

from kviff_ros.scenarios import multi_target

SCENARIO = replace(
    multi_target.SCENARIO,
    name="multi_target_bias",
    summary="four targets with a hidden pull to the origin",
    draw=partial(multi_target.draw, pull=0.2),
    view=(-5, -5, 5, 5),
)
