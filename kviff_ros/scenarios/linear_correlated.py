"""The linear problem with process noise that is correlated between neighbours, of which the filters know nothing."""

from dataclasses import replace
from functools import partial

import numpy as np

from kviff_ros.scenarios import linear

# The paper puts 0.3 above the diagonal only, which is no covariance.
COVARIANCE = linear.DT * (np.eye(10) + 0.3 * np.eye(10, k=1) + 0.3 * np.eye(10, k=-1))

SCENARIO = replace(
    linear.SCENARIO,
    name="linear_correlated",
    summary="10D linear model with hidden correlations",
    draw=partial(linear.draw, covariance=COVARIANCE),
)
