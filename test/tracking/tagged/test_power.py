"""A tag's level and shading, against a plain Kalman filter of the two."""

import numpy as np
import pytest
import torch
from pytest import approx

from kviff_ros.tracking.tagged.power import Belief, Power, rescaled

POWER = Power(mean=0.5, variance=1.5, shading=0.6)


def cell(value):
    return torch.full((1, 1, 1), value, dtype=torch.float64)


def moments(rows):
    """The mean and the variance of the sum, and then of the level."""
    belief = Belief(*rows.split(1, 1))
    return [float(part) for part in (belief.mean, belief.variance, *belief.level)]


@pytest.mark.parametrize("seed", range(3))
def test_the_belief_is_that_of_a_kalman_filter_of_level_and_shading(seed):
    random, both = np.random.default_rng(seed), np.ones(2)
    mean, covariance = np.array([POWER.mean, 0.0]), np.diag([POWER.variance, POWER.shading**2])
    rows = POWER.shaded(cell(POWER.mean), cell(POWER.variance))
    for exposure, drift, noise, reading in random.uniform(0.01, 1, (20, 4)) * [1, 0.1, 1, 4]:
        kept = np.array([1, 1 - POWER.turnover * exposure])
        mean = kept * mean
        covariance = np.outer(kept, kept) * covariance + np.diag([drift, (1 - kept[1] ** 2) * POWER.shading**2])
        gain = covariance @ both / (covariance.sum() + noise)
        mean, covariance = mean + gain * (reading - mean.sum()), covariance - np.outer(gain, both @ covariance)

        rows = POWER.predicted(rows, cell(exposure), cell(drift), cell(0.0))
        share = rows[:, 1] / (rows[:, 1] + noise)  # The likelihood updates the sum alone.
        rows[:, 0] += share * (reading - rows[:, 0])
        rows[:, 1] *= 1 - share
        assert moments(rows) == approx([mean.sum(), covariance.sum(), mean[0], covariance[0, 0]])


def test_a_resting_tag_that_forgets_all_comes_back_to_the_prior():
    rows = POWER.shaded(cell(3.0), cell(0.01))
    for _ in range(300):
        rows = POWER.predicted(rows, cell(0.0), cell(0.0), cell(0.1))
    assert moments(rows)[:2] == approx([POWER.mean, POWER.variance + POWER.shading**2], rel=0.02)


def test_a_new_calibration_moves_the_level_as_far_as_the_sum():
    rows = POWER.shaded(cell(1.0), cell(0.2), loss=0.7)
    before, after = moments(rows), moments(rescaled(rows, -0.4))
    assert (after[0], after[2]) == approx((before[0] - 0.4, before[2] - 0.4))
    assert after[1] == approx(before[1] + 0.4**2)
