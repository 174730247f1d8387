"""Motion models, and steering a running tracker."""

import numpy as np
import pytest
import torch
from tracking_support import NOISE, errors, frames, paper_run, positions, signal, site, track, walk

from kviff_ros import InputError, Readings, Tracker
from kviff_ros.models.motion import Motion


def test_the_hamiltonian_model_is_the_papers_and_takes_a_step_per_period():
    motion, point = Motion(site(motion__model="hamiltonian"), torch.device("cpu")), np.array([0.4, 1.1])
    moved = motion.move(torch.as_tensor(point), 0.3)
    for _ in range(3):
        point = point + 0.1 * np.array([-np.sin(point[0]) * np.cos(point[1]), np.cos(point[0]) * np.sin(point[1])])
    np.testing.assert_allclose(moved, point)


def test_constant_velocity_noise_adds_up_over_steps():
    motion = Motion(site(motion__model="constant_velocity"), torch.device("cpu"))
    step = np.eye(4) + 0.3 * np.eye(4, k=2)
    np.testing.assert_allclose(motion.covariance(0.5), step @ motion.covariance(0.2) @ step.T + motion.covariance(0.3))


@pytest.mark.parametrize("start", [(), (-1, 0.5), (-1, 0.5, 0.6, -0.3)])
def test_constant_velocity_finds_the_velocity(start):
    path = ([-1, 0.5] + 0.1 * np.arange(1, 31)[:, None] * [0.6, -0.3])[:, None]
    last = track(
        site(motion__model="constant_velocity", motion__noise=0.1, targets__initial_state=start), frames(path)
    )[0][-1]
    np.testing.assert_allclose(last.targets[0].velocity, [0.6, -0.3], atol=0.05)
    np.testing.assert_allclose(last.state, [*path[-1, 0], 0.6, -0.3], atol=0.05)


def test_a_damped_velocity_decays_exponentially():
    motion = Motion(site(motion__model="constant_velocity", motion__damping=0.5), torch.device("cpu"))
    moved = motion.move(torch.tensor([1.0, 0.0, 3.0, 0.0]).double(), 2.0)
    np.testing.assert_allclose(moved, [1 + 6 * (1 - np.exp(-1)), 0, 3 * np.exp(-1), 0])


def test_reset_gives_the_same_run_again():
    parameters, readings, _ = paper_run(0, 5)
    first, tracker = track(parameters, readings)
    tracker.reset()
    np.testing.assert_array_equal([tracker.feed(one)[0].state for one in readings], [one.state for one in first])


def test_a_pose_moves_the_nearest_target_and_a_nan_does_not():
    path = walk([[1, 1], [-2, 3]], 2)
    tracker = Tracker(site(targets__count=2, targets__initial_state=path[0].ravel(), sensors__noise=1e3))
    assert not tracker.move_target([np.nan, 0], np.eye(2))
    assert tracker.move_target([-3, 2], 1e-4 * np.eye(2))
    np.testing.assert_allclose(positions(tracker.feed(frames(path)[0])[0]), [path[0, 0], [-3, 2]], atol=0.05)
    assert tracker.faults.counts == {"bad pose": 1}


def test_noise_can_be_changed_while_running_and_nothing_else():
    path = walk([1, 1], 6)
    before, tracker = track(site(), frames(path)[:5])
    for refused in ({"motion.model": "os:abort"}, {"sensors.noise": -1}, {"motion.covariance": [1, 2, 3]}):
        with pytest.raises(InputError, match=next(iter(refused))):
            tracker.retune({"motion.noise": 9.0, **refused})
        assert tracker.parameters == site()
    tracker.retune({"sensors.noise": 0.1**0.5})
    after = tracker.feed(frames(path)[5])[0]
    assert 30 < np.trace(after.targets[0].covariance) / np.trace(before[-1].targets[0].covariance) < 130


def test_sixteen_targets_are_held():
    grid = np.array([(x, y, 0.0) for y in range(0, 20, 2) for x in range(0, 20, 2)], dtype=float)
    path = walk([(x, y) for y in (3, 7, 11, 15) for x in (3, 7, 11, 15)], 8, step=0.1)
    noise = np.random.default_rng(0).normal(0, NOISE, (8, 100))
    readings = [Readings(0.1 * k, signal(at, grid) + noise[k]) for k, at in enumerate(path)]
    layout = {"sensors__ids": (), "sensors__x": grid[:, 0], "sensors__y": grid[:, 1]}
    estimates = track(site(targets__count=16, targets__initial_state=path[0].ravel(), **layout), readings)[0]
    assert errors(estimates, path).mean() < 0.02


STOREYS = {"sensors__floor": ["0"] * 13 + ["1"] * 12}


@pytest.mark.parametrize(
    ("changes", "estimator"),
    [
        ({}, "summed"),
        ({"targets__mode": "tagged", "targets__count": 2, **STOREYS}, "tags"),
        ({"sensors__fading": [0.5, 1], "targets__initial_state": [1, 1]}, "tags"),
        ({"sensors__fading": [0.5, 1], "targets__count": 2}, "summed"),
        (STOREYS, "tags"),
    ],
)
def test_the_status_names_the_estimator(changes, estimator):
    assert Tracker(site(**changes)).status().estimator == estimator


@pytest.mark.parametrize("changes", [{"targets__count": 2}, {"targets__count": 0}, {"filter__method": "kviff_paper"}])
def test_summed_targets_refuse_several_floors(changes):
    with pytest.raises(InputError, match="the site has 2 floors"):
        Tracker(site(**STOREYS, **changes))
