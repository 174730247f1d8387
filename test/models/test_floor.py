import math

import numpy as np
import pytest
import torch
from scipy.ndimage import label

from kviff_ros.core.errors import InputError
from kviff_ros.models.floor import Floor
from kviff_ros.models.floor_plan import FloorPlan


def two_rooms(origin=(0.0, 0.0, 0.0)):
    """10 × 6 m, with a wall of one cell from x = 5 to 5.1 and a door in it from y = 4 to 5."""
    cells = np.zeros((60, 100), np.int8)
    cells[:40, 50] = cells[50:, 50] = 100
    cells[:10, :10] = -1
    return FloorPlan(cells, 0.1, origin)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("origin", [(0.0, 0.0, 0.0), (500_000.0, 4_000_000.0, 2.0)])
def test_points_and_steps_on_a_turned_and_distant_plan(origin, dtype):
    floor = Floor(two_rooms(origin), "cpu", origin[:2])
    turn = np.array([[math.cos(origin[2]), math.sin(origin[2])], [-math.sin(origin[2]), math.cos(origin[2])]])

    def at(*points):
        return torch.tensor(np.array(points) @ turn, dtype=dtype)

    points = at((2, 2), (5.05, 2), (5.05, 4.5), (0.5, 0.5), (-1, 3), (3, 1e30), (math.nan, 2))
    assert floor.blocked(points).tolist() == [False, True, False, True, True, True, True]
    start = at((4.99, 1), (1.5, 2), (4, 4.5), (4, 2), (5.05, 1), (9, 3))
    end = at((5.11, 3), (9, 2), (6, 4.6), (2, 5), (5.05, 2), (11, 3))
    assert floor.crosses(start, end).tolist() == [True, True, False, False, True, True]
    moved = floor.nearest_free(at((2, 2), (0.95, 0.45), (12, 3.05)))
    assert moved.dtype == dtype
    np.testing.assert_allclose(moved, at((2, 2), (1.01, 0.45), (9.99, 3.05)), atol=1e-4)


def test_no_step_joins_parts_that_are_cut_off_and_every_point_can_be_freed():
    random = np.random.default_rng(0)
    cells = np.where(random.random((40, 50)) < 0.3, 100, 0).astype(np.int8)
    np.fill_diagonal(cells, 100)
    floor, parts = Floor(FloorPlan(cells, 1.0, (0, 0, 0)), "cpu"), label(cells == 0)[0]
    points = random.random((1500, 2)) * (50, 40)
    part = parts[points[:, 1].astype(int), points[:, 0].astype(int)]
    clear = ~floor.crosses(torch.tensor(points)[:, None], torch.tensor(points)[None]).numpy()
    assert clear.sum() > 5000 and (clear == clear.T).all()
    assert ((part[:, None] == part) & (part > 0))[clear].all()
    assert not floor.blocked(floor.nearest_free(torch.tensor(points * 3 - 40))).any()


def test_the_methods_read_nothing_back():
    floor, points = Floor(two_rooms(), "meta"), torch.empty(7, 3, 2, device="meta")
    assert floor.blocked(points).shape == floor.crosses(points, points).shape == (7, 3)
    assert floor.nearest_free(points).shape == points.shape


def test_the_bounds_of_free_space():
    cells = np.full((10, 20), -1, np.int8)
    cells[2:5, 4:12] = 49
    bounds = FloorPlan(cells, 0.5, (1, 1, math.pi / 2)).free_bounds
    np.testing.assert_allclose([bounds.low, bounds.high], [[-1.5, 3], [0, 7]], atol=1e-12)


@pytest.mark.parametrize(
    ("cells", "resolution", "origin", "message"),
    [
        (np.full((3, 3), 50), 1, (0, 0, 0), "no free cell"),
        (np.zeros((0, 0)), 1, (0, 0, 0), "no free cell"),
        (np.zeros((3, 3)), 0, (0, 0, 0), "resolution"),
        (np.zeros((3, 3)), 1, (0, math.nan, 0), "origin"),
        (np.zeros((1, 40_000)), 1, (0, 0, 0), "limit"),
    ],
)
def test_a_useless_plan_is_refused(cells, resolution, origin, message):
    with pytest.raises(InputError, match=message):
        FloorPlan(cells.astype(np.int8), resolution, origin)
