import numpy as np
import torch

from kviff_ros.models.floor import Floor
from kviff_ros.models.floor_plan import FloorPlan
from kviff_ros.tracking.smoothing.walk import forward_backward
from kviff_ros.tracking.smoothing.windows import Windows

CPU = torch.device("cpu")


def test_the_passes_give_the_hidden_markov_model_s_exact_answer():
    cells = np.zeros((160, 160), np.int8)
    cells[:110, 80] = 100  # A thin wall between columns 7 and 8, up to row 10.
    windows = Windows(16, np.full((3, 2), 8.0), np.ones(3), None, Floor(FloorPlan(cells, 0.1, (0, 0, 0)), CPU), CPU)
    scores = np.random.default_rng(0).random((3, 256)) ** 8
    found = forward_backward(torch.tensor(scores).float().view(3, 16, 16), windows, [1, 1, 1], np.full(3, 4.0))

    row, column = np.divmod(np.arange(256), 16)
    crossed = (row[:, None] < 11) & ((column[:, None] < 8) != (column < 8))
    step = 0.5 ** (np.abs(row[:, None] - row) + np.abs(column[:, None] - column)) * np.exp(-5.0 * crossed)
    ahead = [scores[0], scores[0] @ step * scores[1], (scores[0] @ step * scores[1]) @ step * scores[2]]
    expected = np.array(ahead) * [step @ (scores[1] * (step @ scores[2])), step @ scores[2], np.ones(256)]
    np.testing.assert_allclose(found.flatten(1), expected / expected.sum(axis=1, keepdims=True), rtol=2e-3, atol=1e-9)


def test_a_target_at_rest_stays_in_place_when_its_window_moves():
    windows = Windows(16, np.array([(0.0, 0.0), (4.0, -2.0)]), np.ones(2), None, None, CPU)
    scores = torch.ones(2, 16, 16)
    scores[0] = 1e-12
    scores[0, 8, 9] = 1.0
    best = forward_backward(scores, windows, [1, 1], np.zeros(2)).flatten(1).argmax(1)
    assert windows.points.flatten(1, 2)[windows.of_rows, best].tolist() == [[1.5, 0.5]] * 2
