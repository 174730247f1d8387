import numpy as np
import pytest
import torch

from kviff_ros.core.estimate import Estimate, TargetTable
from kviff_ros.models.floor_plan import FloorPlan
from kviff_ros.models.rooms import Room
from kviff_ros.models.site import Site
from kviff_ros.tracking.placing import Placing

ORIGIN = np.array([100.0, 200.0])


def estimate_of(clouds, time=0.0, ids=None, gone=()):
    """Of (K, N, 2) clouds, counted from ORIGIN."""
    ids = ids or list(range(len(clouds)))
    means = np.pad(clouds.mean(axis=1) + ORIGIN, [(0, 0), (0, 3)])
    table = TargetTable.of(ids, means, np.tile(np.eye(4), (len(ids), 1, 1)), time, list(map(str, ids)))
    ensemble = torch.tensor(clouds, dtype=torch.float32).transpose(0, 1)
    return Estimate(time, table, means.ravel(), 1.0, 1.0, False, ensemble, np.empty(0), origin=ORIGIN, gone=gone)


def split(left, x_left=4.0, x_right=6.0):
    """64 particles, of which `left` are on one side."""
    return np.array([(x_left, 3.0)] * left + [(x_right, 3.0)] * (64 - left))


@pytest.fixture
def with_rooms():
    square = np.array([(0, 0), (5, 0), (5, 6), (0, 6)]) + ORIGIN
    return Placing(Site(rooms=(Room("west", [square]), Room("east", [square + np.array([5, 0])]))))


def test_a_split_cloud_is_published_on_its_larger_side_and_one_in_a_wall_is_followed():
    cells = np.zeros((60, 100), np.int8)
    cells[:, 45:55] = 100
    clouds = [split(36), split(28), split(40, 4.4, 9.0), split(32, 1.0, 2.0), split(60, 5.0, 6.0)]
    before = estimate_of(np.array(clouds))
    table = Placing(Site(plans=(FloorPlan(cells, 0.1, (*ORIGIN, 0.0)),)))(before).table
    np.testing.assert_allclose(table.positions - ORIGIN, [(x, 3) for x in (4, 6, 4.4, 1.5, 5.0625)], atol=1e-6)
    np.testing.assert_allclose(table.covariances[[0, 3], 0, 0], [1 + 0.875**2, 1])
    assert before.table.positions[0, 0] == 104.875 and table.rooms is None


def test_a_room_s_probability_is_its_share_of_the_particles(with_rooms):
    targets = with_rooms(estimate_of(np.array([split(48), split(8), split(16, 4.0, 20.0)]))).targets
    assert [(t.room, t.room_probability) for t in targets] == [("west", 0.75), ("east", 0.875), (None, 0.75)]


def test_a_target_at_a_wall_keeps_its_room_and_one_that_leaves_changes_it(with_rooms):
    def rooms(shares, start):
        updates = (estimate_of(split(left)[None], start + 0.5 * step) for step, left in enumerate(shares))
        return [with_rooms(estimate).targets[0].room for estimate in updates]

    assert set(rooms([50, *np.random.default_rng(0).integers(12, 52, 300)], 0.0)) == {"west"}
    changing = rooms([64] * 9 + [8] * 9, 200.0)
    assert changing[:13] == ["west"] * 13 and changing[16:] == ["east"] * 2
    assert rooms([64], 300.0) == ["west"]


def test_a_silent_tag_keeps_its_room_until_it_is_gone(with_rooms):
    with_rooms(estimate_of(np.array([split(64), split(64)])))
    with_rooms(estimate_of(split(64)[None], 1.0, [2], gone=(1,)))
    assert with_rooms(estimate_of(np.array([split(30), split(30)]), 2.0)).table.rooms == ["west", "east"]
