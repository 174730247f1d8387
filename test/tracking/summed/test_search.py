"""Finding the targets: an unknown start, an unknown count, and recovery."""

import numpy as np
import pytest
import torch
from tracking_support import errors, frames, paper_run, positions, site, track, walk, with_value

from kviff_ros.tracking.summed.labels import aligned

FOUR = np.array([[-3.0, 1.0], [0.5, 2.5], [2.5, -1.0], [-1.0, -3.0]])


def ids(estimate):
    return [target.id for target in estimate.targets]


@pytest.mark.parametrize("count", [4, 0])
@pytest.mark.parametrize("seed", range(4))
def test_four_targets_are_found_from_an_unknown_start(seed, count):
    path = walk(np.random.default_rng(seed).uniform(-4, 4, (4, 2)), 5, seed)
    last = track(site(targets__count=count), frames(path, seed))[0][-1]
    assert len(last.targets) == 4
    assert np.linalg.norm(positions(last)[:, None] - path[-1], axis=2).min(axis=0).max() < 0.1
    assert np.linalg.norm(last.particles() - positions(last)[:, None], axis=2).max() < 0.5


def test_a_crowd_that_is_there_from_the_start_is_counted():
    path = walk(np.vstack([FOUR, [[3.3, 3.1], [-0.4, -0.2], [-3.2, -3.4]]]), 8)
    estimates = track(site(targets__count=0), frames(path))[0]
    assert len(estimates[-1].targets) == 7
    assert errors(estimates, path)[-1] < 0.05


@pytest.mark.parametrize("method", ["enkf", "pf", "kviff_paper"])
def test_the_other_methods_start_from_a_search_too(method):
    path = walk([1.0, -1.3], 5)
    assert errors(track(site(filter__method=method, filter__particles=300), frames(path))[0], path)[-1] < 0.1


def test_targets_of_given_unequal_strength_are_found_as_themselves():
    path, strengths = walk(FOUR[:3], 5), [0.5, 1.0, 3.0]
    last = track(site(targets__count=3, targets__strength=strengths), frames(path, strengths=strengths))[0][-1]
    np.testing.assert_allclose(positions(last), path[-1], atol=0.1)


@pytest.mark.parametrize("count", [2, 0])
def test_unknown_strengths_are_estimated(count):
    path = walk(FOUR[:2], 20)
    last = track(site(targets__count=count, targets__strength_std=1.0), frames(path, strengths=[0.4, 2.5]))[0][-1]
    assert sorted(target.strength for target in last.targets) == pytest.approx([0.4, 2.5], rel=0.03)


@pytest.mark.parametrize("seed", [1004, 1005, 1008])
def test_an_arrival_of_unknown_strength_is_not_taken_for_a_jump(seed):
    path = walk(np.random.default_rng(seed).uniform(-4, 4, (4, 2)), 6, seed)[:, [0, 2, 3]]
    path[:4, 0] = np.nan
    estimates = track(site(targets__count=0, targets__strength_std=1.0, sensors__noise=0.3), frames(path, seed))[0]
    assert ids(estimates[-1]) == [0, 1, 2]
    assert errors(estimates, path)[-1] < 0.1


def test_ids_are_stable_and_never_used_again():
    path = walk(FOUR[:3], 40)
    path[10:20, 0] = path[:25, 2] = path[35:] = np.nan
    estimates = track(site(targets__count=0), frames(path))[0]
    stays = ids(estimates[15])
    assert len(stays) == 1
    expected = [[0, 1], stays, [*stays, 2], [*stays, 2, 3], []]
    assert [ids(estimates[frame]) for frame in (9, 19, 24, 34, 39)] == expected


def test_targets_that_come_and_go_are_counted_in_nine_frames_of_ten():
    parameters, readings, path = paper_run(0, 150, "come_and_go")
    estimates, counts = track(parameters, readings)[0], (~np.isnan(path[:, :, 0])).sum(axis=1)
    right = ([len(estimate.targets) for estimate in estimates] == counts) & ~(errors(estimates, path) >= 0.1)
    assert len(set(counts)) > 2
    assert right.mean() >= 0.9


def test_no_more_than_the_stated_maximum_are_reported():
    estimates = track(site(targets__count=0, targets__max_count=2), frames(walk(FOUR[:3], 20)))[0]
    assert max(len(estimate.targets) for estimate in estimates) == 2


def test_an_empty_area_confirms_no_target():
    estimates = track(site(targets__count=0), frames(np.empty((2000, 0, 2))))[0]
    assert len(estimates) == 2000
    assert not any(estimate.targets for estimate in estimates)


@pytest.mark.parametrize("present", [0, 1])
@pytest.mark.parametrize("strength_std", [0.0, 2.0])
def test_a_faulty_sensor_does_not_become_a_target(present, strength_std):
    readings = [with_value(one, 12, one.values[12] + 3) for one in frames(walk(FOUR[:present], 40))]
    estimates, tracker = track(site(targets__count=0, targets__strength_std=strength_std), readings)
    assert {len(estimate.targets) for estimate in estimates[1:]} == {present}
    assert tracker.status().faulty == ("s12",)


def test_two_targets_that_cross_stay_two():
    along = np.linspace(-1, 1, 41)[:, None]
    path = np.stack([[1, 1] + along * [1, 0.3], [1, 1] - along * [1, -0.3]], axis=1)
    estimates = track(site(targets__count=0), frames(path))[0]
    assert all(ids(estimate) == [0, 1] for estimate in estimates)
    assert errors(estimates, path)[-5:].max() < 0.05


@pytest.mark.parametrize("count", [4, 0])
@pytest.mark.parametrize("moved", range(4))
def test_a_target_that_jumps_is_found_again_and_the_others_keep_their_ids(moved, count):
    path = walk(FOUR, 15, moved)
    path[10:, moved] -= 3 * FOUR[moved] / np.linalg.norm(FOUR[moved])
    estimates, tracker = track(site(targets__count=count, targets__initial_state=FOUR.ravel()), frames(path, moved))
    assert [estimate.searching for estimate in estimates[8:11]] == [False, False, True]
    assert f"target {moved} " in tracker.faults.messages["target jumped"]
    assert ids(estimates[-1]) == [0, 1, 2, 3]
    np.testing.assert_allclose(positions(estimates[-1]), path[-1], atol=0.1)


def test_particles_that_hold_two_targets_the_other_way_round_are_swapped():
    torch.manual_seed(0)
    right = torch.tensor([[0.0, 0.0], [1.0, 0.5]]).double() + 0.05 * torch.randn(100, 2, 2).double()
    mixed = torch.cat([right[:55], right[55:].flip(1)])
    assert torch.equal(aligned(mixed, [[0, 1]]), right)


def test_a_vague_target_stays_in_the_area_and_a_sharp_one_may_leave():
    path = np.linspace([3.0, 0.5], [5.0, 0.5], 40)[:, None]
    vague = track(site(area=[-4, -4, 4, 4], sensors__noise=5.0), frames(path))[0]
    assert max(np.abs(estimate.particles()).max() for estimate in vague) <= 4
    assert errors(track(site(area=[-4, -4, 4, 4]), frames(path))[0], path)[-1] < 0.05
