"""Readings that are wrong: the track must not suffer, and each is counted."""

from dataclasses import replace

import numpy as np
import pytest
from tracking_support import GRID, IDS, errors, frames, paper_run, positions, signal, site, track, walk, with_value

from kviff_ros import Readings
from kviff_ros.intake.sensors.extent import far_off


def same(first, second, tolerance=0.0):
    np.testing.assert_allclose([positions(one) for one in first], [positions(one) for one in second], atol=tolerance)


@pytest.mark.parametrize("tails", ["auto", "gaussian", "student_t"])
@pytest.mark.parametrize(
    ("value", "kind"),
    [(np.nan, "not a number"), (-np.inf, "not a number"), (1e6, "wild reading"), (-1e256, "wild reading")],
)
def test_an_unusable_reading_is_as_good_as_a_missing_sensor(tails, value, kind):
    parameters, readings, _ = paper_run(0, 6, sensors__tails=tails)
    bad, missing = list(readings), list(readings)
    bad[3] = with_value(readings[3], 0, value)
    missing[3] = Readings(readings[3].time, readings[3].values[1:], readings[3].ids[1:])
    estimates, tracker = track(parameters, bad)
    same(estimates, track(parameters, missing)[0])
    assert tracker.faults.counts == {kind: 1}


@pytest.mark.parametrize("tails", ["auto", "gaussian", "student_t"])
@pytest.mark.parametrize("value", [42.0, -1e6])
def test_a_wild_reading_in_db_has_no_effect(tails, value):
    law = {"signal__amplitude": 1e-6, "signal__exponent": 2.0, "targets__height": 1.0, "sensors__noise": 4.0}
    path, random = walk([1, 1], 8), np.random.default_rng(0)
    levels = [10 * np.log10(1e-7 * signal(at, exponent=2, height=1)) + random.normal(0, 4, 25) for at in path]
    readings = [Readings(0.1 * k, level) for k, level in enumerate(levels)]
    parameters = site(sensors__scale="db", sensors__tails=tails, **law)
    same(
        *(track(parameters, [*readings[:4], with_value(readings[4], 7, v), *readings[5:]])[0] for v in (value, np.nan))
    )


@pytest.mark.parametrize("sensor", [0, 12, 13, 14])
@pytest.mark.parametrize("value", [0.0, 25.0, 300.0])
def test_a_possible_but_wrong_reading_is_outvoted(sensor, value):
    parameters, readings, path = paper_run(2, 14)
    readings[10] = with_value(readings[10], sensor, value)
    found = errors(track(parameters, readings)[0], path)
    assert found[10] < 0.1  # One period's motion.
    assert found[11:].max() < 0.03


@pytest.mark.parametrize(("fault", "tails"), [("stuck", "auto"), ("stuck", "gaussian"), ("clipped", "auto")])
def test_a_stuck_or_clipped_sensor_is_named_and_does_little_harm(fault, tails):
    parameters, readings, path = paper_run(2, sensors__tails=tails)
    column = np.array([one.values[13] for one in readings])
    if fault == "clipped":
        column = np.minimum(column, np.percentile(column, 80))
    else:
        column[20:] = column[20]
    estimates, tracker = track(parameters, [with_value(one, 13, v) for one, v in zip(readings, column, strict=True)])
    assert errors(estimates, path).mean() <= 1.5 * errors(track(parameters, readings)[0], path).mean()
    assert tracker.status().faulty == ("13",)


def test_wild_missing_and_stuck_readings_together_cost_at_most_half_again():
    parameters, readings, path = paper_run(3, filter__particles=500)
    values, random = np.array([one.values for one in readings]), np.random.default_rng(0)
    values[20:, 8], chance = values[20, 8], random.random(values.shape)
    values = np.where(chance < 0.02, random.choice([1e6, -1e256, 0.0, 60.0, 300.0], values.shape), values)
    values[chance > 0.95] = np.nan
    faulty = [replace(one, values=row) for one, row in zip(readings, values, strict=True)]
    assert (
        errors(track(parameters, faulty)[0], path).mean() <= 1.5 * errors(track(parameters, readings)[0], path).mean()
    )


@pytest.mark.parametrize("scene", ["whole numbers", "still and noise-free"])
def test_values_that_repeat_for_a_good_reason_are_not_stuck(scene):
    random, clean = np.random.default_rng(0), signal(np.array([[0.7, 1.1]]))
    rows = np.round(clean + random.normal(0, 0.5, (150, 25))) if scene == "whole numbers" else np.tile(clean, (150, 1))
    tracker = track(site(sensors__noise=0.6), [Readings(0.1 * k, row) for k, row in enumerate(rows)])[1]
    assert not tracker.faults.counts


def test_a_sensor_that_falls_silent_is_named_and_no_longer_waited_for():
    readings = [Readings(one.time, one.values[1:], IDS[1:]) for one in frames(walk([1, 1], 20))]
    tracker = track(site(sensors__timeout=1.0), readings[:-1])[1]
    assert tracker.status().silent == ("s00",)
    assert [estimate.time for estimate in tracker.feed(readings[-1])] == [readings[-1].time]


@pytest.mark.parametrize("layout", [{}, {"sensors__ids": (), "sensors__x": (), "sensors__y": ()}])
@pytest.mark.parametrize("when", [0, 3])
def test_a_sensor_whose_position_jumps_is_left_out(layout, when):
    readings = [replace(one, positions=GRID.copy()) for one in frames(walk([1, 1], 6))]
    missing = [with_value(one, 5, np.nan) if k == when else one for k, one in enumerate(readings)]
    readings[when].positions[5, :2] = (9e6, -4.5e6)
    estimates, tracker = track(site(**layout), readings)
    same(estimates, track(site(**layout), missing)[0])
    assert tracker.faults.counts == {"position jump": 1}


def test_far_off_marks_only_what_is_nowhere_near():
    points = np.vstack([GRID[:, :2] * 300, [[np.nan, 0], [9e6, -4.5e6], [5000, 5000]]])
    assert np.flatnonzero(far_off(points)).tolist() == [25, 26]


@pytest.mark.parametrize(
    ("readings", "kind", "said"),
    [
        (Readings(0.0, np.ones(1), ("nobody",)), "unknown sensor", "expected one of s00, s01"),
        (Readings(0.0, np.ones(24)), "wrong length", "24 values; expected 25"),
        (Readings(0.0, np.ones(0), ()), "wrong length", "0 values"),
        (Readings(0.0, np.ones(2), ("s00",)), "wrong length", "2 values but 1 ids"),
        (Readings(np.nan, np.ones(25)), "bad stamp", "nan"),
    ],
)
def test_what_cannot_be_matched_is_left_out_with_what_was_expected(readings, kind, said):
    estimates, tracker = track(site(), [readings])
    assert not estimates
    assert said in tracker.faults.messages[kind]


@pytest.mark.parametrize("start", [[[2.0, 0.0]], [[1.0, 1.0], [1.0, 1.0]], [[0.0, 0.0], [0.0, 0.0]]])
@pytest.mark.parametrize("spread", [1e-9, 0.1])
def test_targets_on_a_sensor_or_on_each_other_are_held(start, spread):
    path = np.tile(start, (10, 1, 1))
    told = site(targets__count=len(start), targets__initial_state=np.ravel(start), targets__initial_std=spread)
    assert errors(track(told.updated({"motion.noise": spread}), frames(path))[0], path).max() < 0.15


@pytest.mark.parametrize("tails", ["auto", "gaussian"])
@pytest.mark.parametrize("seed", range(3))
def test_readings_that_no_targets_give_do_not_run_a_strength_off_for_good(tails, seed):
    path, random = walk([[1, 1], [-2, -1]], 45, seed), np.random.default_rng(seed)
    values = [*random.uniform(-300, 30, (15, 25)), *(10 * np.log10(signal(targets)) for targets in path[15:])]
    parameters = site(
        targets__count=2, targets__strength_std=1.0, sensors__scale="db", sensors__noise=1e-6, sensors__tails=tails
    )
    estimates = track(parameters, [Readings(0.1 * k, one, IDS) for k, one in enumerate(values)])[0]
    strengths = np.array([[target.strength for target in one.targets] for one in estimates])
    assert (np.abs(np.log(strengths)) < 10.001).all()
    assert errors(estimates, path)[-1] < 0.1
    np.testing.assert_allclose(strengths[-1], 1.0, rtol=0.1)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(
    ("layout", "place", "kind"),
    [
        (True, (1.7e308, 1.7e308), "position jump"),
        (False, (1.7e308, 1.7e308), "position jump"),
        (True, (np.inf, -np.inf), "position jump"),
        (False, (np.inf, -np.inf), "unknown sensor"),
    ],
)
def test_the_largest_positions_are_reported_with_no_warning_from_numpy(layout, place, kind):
    places = GRID.copy()
    places[3, :2] = place
    parameters = site() if layout else site(sensors__ids=(), sensors__x=(), sensors__y=())
    tracker = track(parameters, [replace(frames(walk([1, 1], 1))[0], positions=places)])[1]
    assert tracker.faults.counts == {kind: 1}


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_frame_with_nothing_usable_beside_a_stuck_sensor_gives_no_warning_from_numpy():
    readings = frames(walk([1, 1], 21))
    readings[5:] = [with_value(one, 0, readings[4].values[0]) for one in readings[5:]]
    readings[-1] = replace(readings[-1], values=np.full(25, np.nan))
    estimates, tracker = track(site(), readings)
    assert (len(estimates), tracker.status().faulty) == (20, ("s00",))
