"""The grid's hidden Markov model against the chain written out as matrices."""

import numpy as np
import torch

from kviff_ros.filters.grid_hmm import forward_backward
from kviff_ros.models.floor import Floor
from kviff_ros.models.floor_plan import FloorPlan
from kviff_ros.tracking.smoothing.windows import Windows

CPU = torch.device("cpu")
HALVING = 4.0  # The variance of steps whose chance halves with each cell.


def windows_at(centres, plan=None):
    floors = np.zeros(len(centres), np.intp)
    return Windows(16, np.array(centres), np.ones(len(centres)), floors, None, [plan and Floor(plan, CPU)], CPU)


def halving(rows, columns):
    row, column = np.divmod(np.arange(rows * columns), columns)
    return 0.5 ** (np.abs(row[:, None] - row) + np.abs(column[:, None] - column))


def exact(scores, step):
    ahead, behind = [scores[0]], [np.ones(len(step))]
    for earlier, later in zip(scores[1:], scores[:0:-1], strict=True):
        ahead.append(ahead[-1] @ step * earlier)
        behind.append(step @ (later * behind[-1]))
    masses = np.multiply(ahead, behind[::-1])
    return masses / masses.sum(axis=1, keepdims=True)


def test_the_passes_give_the_exact_answer_beside_a_wall():
    cells = np.zeros((160, 160), np.int8)
    cells[:110, 80] = 100  # A thin wall between columns 7 and 8, up to row 10.
    windows = windows_at([(8.0, 8.0)] * 3, FloorPlan(cells, 0.1, (0, 0, 0)))
    scores = np.random.default_rng(0).random((3, 256)) ** 8
    grids = torch.tensor(scores).float().view(3, 1, 16, 16)
    found = forward_backward(grids, [1, 1, 1], np.full(3, HALVING), 0.0, windows.walls, windows.corners)

    row, column = np.divmod(np.arange(256), 16)
    crossed = (row[:, None] < 11) & ((column[:, None] < 8) != (column < 8))
    cost = float(windows.walls(slice(1))[0, 0, 0, 0, -1])
    assert cost > 2
    np.testing.assert_allclose(found.flatten(1), exact(scores, halving(16, 16) * np.exp(-cost * crossed)), 2e-3, 1e-9)


def test_chains_of_unequal_length_on_two_floors_do_not_disturb_each_other():
    scores = np.random.default_rng(1).random((7, 2 * 5 * 6)) ** 8
    found = forward_backward(torch.tensor(scores).float().view(7, 2, 5, 6), [3, 2, 1, 1], np.full(7, HALVING), 0.0)
    for rows in ([0, 3, 5, 6], [1, 4], [2]):
        expected = exact(scores[rows], np.kron(np.eye(2), halving(5, 6)))
        np.testing.assert_allclose(found.flatten(1)[rows], expected, 2e-3, 1e-9)


def test_a_jump_leads_to_any_cell_of_any_floor():
    scores, jump = np.random.default_rng(2).random((4, 2 * 3 * 4)) ** 8, 0.05
    found = forward_backward(torch.tensor(scores).float().view(4, 2, 3, 4), [1] * 4, np.zeros(4), jump)
    np.testing.assert_allclose(found.flatten(1), exact(scores, np.eye(24) + jump / 24), 1e-2, 1e-9)


def test_a_target_at_rest_stays_in_place_when_its_window_moves():
    windows = windows_at([(0.0, 0.0), (4.0, -2.0)])
    scores = torch.ones(2, 1, 16, 16)
    scores[0] = 1e-12
    scores[0, 0, 8, 9] = 1.0
    best = forward_backward(scores, [1, 1], np.zeros(2), 1e-6, corners=windows.corners).flatten(1).argmax(1)
    assert windows.points.flatten(1, 2)[windows.of_rows, best].tolist() == [[1.5, 0.5]] * 2
