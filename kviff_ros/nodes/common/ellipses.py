"""Covariances as the 95% ellipses that the bridge reports and the page draws."""

import numpy as np

from kviff_ros.core.readings import Array

_CHI2_95 = -2 * np.log(0.05)  # As in evaluation.scores, which would load SciPy into the bridge and the page.


def ellipses(covariances: Array) -> Array:
    """(K, 3) from (K, 2, 2): the longer and the shorter semi-axis, and the angle of the longer. NaN stays NaN."""
    var_x, cov_xy, _, var_y = covariances.reshape(-1, 4).T
    mean, spread = (var_x + var_y) / 2, np.hypot((var_x - var_y) / 2, cov_xy)
    major, minor = np.sqrt(_CHI2_95 * np.maximum([mean + spread, mean - spread], 0.0))
    return np.column_stack([major, minor, np.arctan2(2 * cov_xy, var_x - var_y) / 2])
