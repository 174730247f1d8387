"""Summed targets on a floor plan: two rooms, with a wall at x = 0 and a desk in the eastern one."""

import numpy as np
import pytest
import torch
from tracking_support import IDS, positions, signal, site

from kviff_ros import Readings, Tracker
from kviff_ros.models.floor import Floor
from kviff_ros.models.floor_plan import FloorPlan

CELLS = np.zeros((100, 100), np.int8)
CELLS[:, 50], CELLS[65:85, 65:85] = 100, 100
PLAN = FloorPlan(CELLS, 0.1, (-5.0, -5.0, 0.0))


def tracked(true, start, noise, steps, plan=PLAN, **changes):
    true, random = np.reshape(true, (-1, 2)), np.random.default_rng(1000)
    changes |= {"targets__count": len(true), "targets__initial_state": np.ravel(start), "filter__particles": 200}
    tracker = Tracker(site(sensors__noise=noise, motion__noise=0.5, **changes))
    if plan is not None:
        tracker.set_floor(plan)
    return [
        tracker.feed(Readings(0.1 * (k + 1), signal(true) + random.normal(0, noise, 25), IDS))[0] for k in range(steps)
    ]


@pytest.mark.parametrize("method", ["kviff", "enkf", "pf", "kviff_paper"])
def test_a_vague_cloud_does_not_pass_the_wall(method):
    def share_beyond(plan):
        changes = {"filter__method": method, "filter__paper__steps": 2}
        estimates = tracked([[-0.4, -3.0], [3.0, -3.0]], [[-0.4, -3.0], [3.0, -3.0]], 8.0, 15, plan, **changes)
        return np.mean([estimate.particles()[0, :, 0] > 0 for estimate in estimates[5:]])

    assert share_beyond(PLAN) < 0.04 < 0.1 < share_beyond(None)


def test_a_sharp_update_does_not_spill_over_the_wall():
    true = [[-0.02, -3.0], [3.0, -3.0]]
    spilled, kept = (
        np.mean([estimate.particles()[0, :, 0] > 0 for estimate in tracked(true, true, 0.2, 10, plan)])
        for plan in (None, PLAN)
    )
    assert kept < spilled / 4


@pytest.mark.parametrize(("noise", "within"), [(0.03, 0.05), (2.0, 0.5)])
def test_a_target_on_the_desk_is_followed(noise, within):
    last = tracked([2.5, 2.5], [1.2, 2.5], noise, 30)[-1]
    assert Floor(PLAN, "cpu").blocked(torch.as_tensor(last.particles())).double().mean() > 0.9
    assert np.linalg.norm(last.particles()[0].mean(axis=0) - [2.5, 2.5]) < within


@pytest.mark.parametrize(("noise", "within"), [(0.03, 0.05), (2.0, 0.5)])
def test_a_target_in_the_wrong_room_gets_out(noise, within):
    last = tracked([1.5, -2.5], [-1.0, -2.5], noise, 30)[-1]
    assert np.linalg.norm(positions(last)[0] - [1.5, -2.5]) < within
