"""How well tags are followed."""

from dataclasses import replace

import numpy as np
import pytest
from tag_support import IDS, PERIOD, PLACES, error, follow, hall, heard, levels, loops, messages, misses, places

from kviff_ros import InputError, Readings, Tracker
from kviff_ros.models.floor_plan import FloorPlan

PATHS = loops(60, 8)
VALUES = heard(PATHS)


@pytest.mark.parametrize("method", ["kviff", "pf", "enkf"])
def test_each_tag_gets_a_track_of_its_own_with_honest_ellipses(method):
    errors, held = misses(follow(hall(filter__method=method), messages(VALUES))[0], PATHS)
    assert np.median(errors) < 0.9
    assert held.mean() > 0.88 and (held.mean() < 0.995 or method == "enkf")  # The EnKF's are wide.


def test_a_still_tag_ends_at_the_posterior_of_its_mean_reading():
    """With fading that never changes, n readings of a sensor are one with variance fading + white / n."""
    random, steps = np.random.default_rng(1), 80
    still = random.uniform((3, 2), (15, 10), (1, 12, 2)).repeat(steps, axis=0)
    values = heard(still, noise=4 * 0.7**0.5) + random.normal(0, 4 * 0.3**0.5, (12, 12))
    parameters = hall(sensors__noise=4, sensors__fading=[0.3, 1.5], targets__strength_std=1e-3, filter__particles=500)
    tracks = follow(parameters, messages(values))[0]
    grid = np.stack(np.meshgrid(np.arange(-1, 19, 0.1), np.arange(-1, 13, 0.1)), axis=-1).reshape(-1, 2)
    gaps, widths = [], []
    for k in range(12):
        weights = np.exp(-np.square(levels(grid) - values[:, k].mean(axis=0)).sum(axis=1) / (32 * (0.3 + 0.7 / steps)))
        exact, found = np.cov(grid.T, aweights=weights), tracks[f"tag{k}"][-1]
        gaps.append(np.hypot(*(np.average(grid, 0, weights) - found.position)) / np.sqrt(exact.trace()))
        widths.append(np.sqrt(found.covariance.trace() / exact.trace()))
    assert np.median(gaps) < 0.6
    assert 0.9 < np.median(widths) < 1.5  # What was heard before the rest was noticed is partly forgotten.
    assert np.median([np.hypot(*np.diff(places(track[30:]), axis=0).T).sum() for track in tracks.values()]) < 0.5


def test_a_tag_that_is_picked_up_is_followed_again():
    paths = np.concatenate([PATHS[:1].repeat(50, axis=0), PATHS])
    assert error(hall(), heard(paths), paths, first=70) < 1.0


@pytest.mark.parametrize("decibels", [-8, 8])
def test_a_tags_power_is_estimated(decibels):
    tracks = follow(hall(), messages(VALUES + decibels))[0]
    assert np.median(misses(tracks, PATHS)[0]) < 1.15 * error(hall(), VALUES, PATHS)
    assert [10 * np.log10(track[-1].strength) for track in tracks.values()] == pytest.approx([decibels] * 8, abs=1.2)


def test_so_is_that_of_a_single_target_without_a_tag():
    readings = [replace(one, tags=None) for one in messages(VALUES[:, :1] - 8)]
    tracks, tracker = follow(hall(targets__strength_std=1.5), readings)
    assert not tracker.tagged and {target.id for target in tracks[None]} == {0}
    assert np.median(misses({"tag0": tracks[None]}, PATHS[:, :1])[0]) < 1.0


def test_other_tags_change_nothing_of_a_track():
    alone = follow(hall(), messages(VALUES[:, :1]))[0]["tag0"]
    noisy = VALUES.copy()
    noisy[:, 1] = np.random.default_rng(0).uniform(-95, -40, noisy[:, 1].shape)
    noisy[::3, 2] = np.nan
    assert places(follow(hall(), messages(noisy))[0]["tag0"]) == pytest.approx(places(alone), abs=0.02)


def test_a_tag_that_seldom_speaks_keeps_its_id_and_is_no_fault():
    values = VALUES.copy()
    values[np.arange(60) % 20 > 0] = np.nan
    tracks, tracker = follow(hall(), messages(values))
    assert all(len({target.id for target in track}) == 1 for track in tracks.values())
    assert np.median(misses(tracks, PATHS, first=0)[0]) < 2.0
    assert not tracker.faults.counts and not tracker.status().silent


@pytest.mark.parametrize("limit", [[-70], []], ids=["limit given", "unknown"])
def test_silent_sensors_say_that_a_tag_is_far(limit):
    values = np.where(VALUES > -70, VALUES, np.nan)
    unheeded = error(hall(sensors__limit=[-200]), values, PATHS)  # Then a silence is as likely at any place.
    assert error(hall(sensors__limit=limit), values, PATHS) < 0.95 * unheeded


def test_a_receiver_that_is_down_says_nothing():
    """Its silence would drive the tags that pass it away."""
    values, up = np.where(VALUES > -72, VALUES, np.nan), np.arange(12) != 5
    values[:, :, 5] = np.nan
    near = np.linalg.norm(PATHS[10:] - PLACES[5], axis=2).T.ravel() < 5
    layout = {"ids": np.array(IDS)[up].tolist(), "x": PLACES[up, 0], "y": PLACES[up, 1], "z": [2.0] * 11}
    sites = hall(sensors__limit=[-72]), hall(sensors__limit=[-72], **{f"sensors__{k}": v for k, v in layout.items()})
    down, absent = (misses(follow(site, messages(values))[0], PATHS)[0][near] for site in sites)
    assert down.mean() < 1.1 * absent.mean()


def test_sensors_that_average_are_tracked_with_ellipses_that_allow_for_the_lag():
    paths = loops(120, 8)
    sums = np.pad(heard(paths), [(20, 0), (0, 0), (0, 0)], "edge").cumsum(axis=0)
    means = (sums[20:] - sums[:-20]) / 20
    errors, held = misses(follow(hall(sensors__smoothing=[10.0]), messages(means))[0], paths, first=40)
    untold, held_untold = misses(follow(hall(), messages(means))[0], paths, first=40)
    assert np.median(errors) < 1.1 * np.median(untold) and held.mean() > 0.85 > held_untold.mean()


def test_a_tag_that_is_carried_away_unheard_is_found_again():
    paths = np.concatenate([PATHS[:30], (18, 12) - PATHS[30:]])
    assert error(hall(), heard(paths), paths, first=42) < 1.2


@pytest.mark.parametrize("scale", ["linear", "counts", "db"])
def test_sharp_readings_on_every_scale_place_a_tag_sharply(scale):
    random, means = np.random.default_rng(0), 1e12 * 10 ** (levels(PATHS[:20]) / 10) + 500
    values = {"linear": random.normal(means, 100), "counts": random.poisson(means) * 1.0}
    values["db"] = random.normal(10 * np.log10(means), 0.02)
    law = {"signal__amplitude": 3e6, "sensors__background": 500, "sensors__noise": 0.02 if scale == "db" else 100}
    assert error(hall(sensors__scale=scale, sensors__fading=[], **law), values[scale], PATHS[:20], first=4) < 0.02


def test_map_coordinates_cost_no_precision():
    far = np.array([5e5, 5.4e6])
    moved = hall(
        sensors__x=PLACES[:, 0] + far[0], sensors__y=PLACES[:, 1] + far[1], area=np.add([-1, -1, 19, 13], [*far, *far])
    )
    assert error(moved, VALUES, PATHS + far) == pytest.approx(error(hall(), VALUES, PATHS), rel=0.03)


def test_a_motion_model_that_is_not_linear_moves_tags_in_the_sites_coordinates():
    paths = [np.array([[7.0, 4.0], [10.0, 8.0]])]
    for _ in range(19):
        x, y = paths[-1].T
        paths.append(paths[-1] + PERIOD * np.column_stack([-np.sin(x) * np.cos(y), np.cos(x) * np.sin(y)]))
    parameters = hall(motion__model="hamiltonian", motion__noise=0.03, sensors__noise=0.5, sensors__fading=[0, 1])
    assert error(parameters, heard(np.array(paths), noise=0.5), np.array(paths), first=5) < 0.15


def corridor():
    """Free space only within a metre of the tags' ellipse."""
    x, y = np.meshgrid(np.arange(-1, 19, 0.1) + 0.05, np.arange(-1, 13, 0.1) + 0.05)
    return FloorPlan(
        np.where(np.abs(np.hypot((x - 9) / 6, (y - 6) / 4) - 1) < 0.1, 0, 100).astype(np.int8), 0.1, (-1, -1, 0)
    )


def test_a_floor_plan_helps_and_does_not_trap_a_tag_that_is_off_it():
    tracker = Tracker(hall())
    tracker.set_floor(corridor())
    assert error(tracker, VALUES, PATHS) < 0.9 * error(hall(), VALUES, PATHS)
    tracker.reset()
    middle = np.full((40, 4, 2), (9.0, 6.0))
    assert error(tracker, heard(middle), middle, first=25) < 1.5


def test_the_pose_tool_moves_the_nearest_tag():
    tracks, tracker = follow(hall(), messages(VALUES[:10, :2]))
    goal = tracks["tag1"][-1].position + 0.7
    assert tracker.move_target(goal, 1e-4 * np.eye(2))
    (estimate,) = tracker.feed(Readings(5.001, VALUES[9, 1, :1], IDS[:1], tags=("tag1",))) + tracker.flush()
    assert np.hypot(*(estimate.targets[0].position - goal)) < 0.5


def test_the_papers_update_is_refused_for_tags():
    with pytest.raises(InputError, match="tags take kviff, pf or enkf"):
        Tracker(hall(targets__mode="tagged", filter__method="kviff_paper"))


def test_an_update_may_hold_only_sensors_that_had_not_heard_the_tag():
    flat_map = {"map__origin": [0, 0], "map__spacing": 18, "map__shape": [2, 2], "map__gain_db": [0.0] * 48}
    readings = [Readings(float(k), np.array([-70.0]), (IDS[k],), tags=("keys",)) for k in range(4)]
    tracks, _ = follow(hall(**flat_map), readings)
    assert [target.time for target in tracks["keys"]] == [0.0, 1.0, 2.0, 3.0]
