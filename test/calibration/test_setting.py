import numpy as np
import pytest
from calibration_walks import Walk, standing
from pytest import approx

from kviff_ros.calibration.data import setting
from kviff_ros.core.errors import InputError
from kviff_ros.models.floor_plan import FloorPlan
from kviff_ros.models.site import Site


def timing_of(stamps):
    """For a survey in which each sensor reports at its own list of times."""
    times = np.concatenate(stamps)
    sensors = np.repeat(np.arange(len(stamps)), [len(own) for own in stamps])
    return setting.timing(standing(times, sensors, np.zeros((len(times), 1, 2))).take(times.argsort()), summed=True)


def test_the_window_spans_a_burst_and_not_the_next():
    timing = timing_of([np.arange(100.0) + 0.02 * sensor for sensor in range(6)])
    assert timing["motion.period"] == 1.0
    assert 0.1 < timing["sensors.window"] <= 0.5


def test_sensors_on_their_own_clocks_are_grouped_into_windows_of_half_their_period():
    timing = timing_of([2 * np.arange(100.0) + sensor / 4 for sensor in range(8)])
    assert timing["sensors.window"] == timing["motion.period"] == 1.0


def test_the_timeout_allows_for_the_slowest_sensor_but_not_for_a_pause():
    fast = np.arange(0, 100, 0.1)
    timing = timing_of([np.append(times, times + 5000) for times in (fast, fast, fast[::40])])
    assert timing["motion.period"] == approx(0.1)
    assert 8 < timing["sensors.timeout"] < 40


def test_the_area_holds_the_walk_and_the_sensors_with_a_margin():
    area = setting.area(Walk(frames=100).dataset(), Site())
    assert [*area.low, *area.high] == approx([-0.5, -0.5, 10.5, 10.5])


def test_a_floor_plan_sets_the_area_as_far_as_the_sensors_reach():
    dataset, cells = Walk(frames=100).dataset(), np.zeros((13, 100), np.int8)
    area = setting.area(dataset, Site(plans=(FloorPlan(cells, 1.0, (-2.0, -1.0, 0.0)),)))
    assert [*area.low, *area.high] == approx([-2, -1, 15.5, 12])
    with pytest.raises(InputError, match="do they share a frame"):
        setting.area(dataset, Site(plans=(FloorPlan(cells, 1.0, (500.0, 0.0, 0.0)),)))


def test_targets_that_come_and_go_leave_the_count_to_the_tracker():
    walk = Walk(frames=100, strengths=(1.0, 1.0))
    assert setting.target_count(walk.dataset()) == {"targets.count": 2}
    walk.paths[1][50:] = np.nan
    assert setting.target_count(walk.dataset())["targets.count"] == 0
