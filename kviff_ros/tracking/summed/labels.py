"""Keeping the particles in agreement on which target is which."""

import numpy as np
import torch
from torch import Tensor

from kviff_ros.core.readings import Array
from kviff_ros.tracking.summed.state_layout import POSITION

_APART = 2.5  # times the sum of two clouds' radii. Further apart, no particle has them the other way round.
_POWER = 4  # steps of the power iteration: enough wherever the gaps have a main axis at all


def overlapping(means: Array, radii: Array) -> list[list[int]]:
    """Up to K pairs of the clouds with these (K, 2) means and (K,) radii that overlap, nearest first."""
    places = means[:, 0] + 1j * means[:, 1]
    apart = np.abs(places[:, None] - places) / (radii[:, None] + radii)
    pairs = [[a, b] for a, b in zip(*(side.tolist() for side in (apart < _APART).nonzero()), strict=True) if a < b]
    return sorted(pairs, key=lambda pair: apart[pair[0], pair[1]])[: len(means)]


def aligned(targets: Tensor, pairs: list[list[int]]) -> Tensor:
    """Swap a pair of targets in each of (N, K, size) particles that has them the other way round than most.

    Readings cannot tell equal targets apart, so after a close pass some particles hold A, B and others B, A, and
    both means fall in between. Swapping changes no particle's set of targets.
    """
    targets = targets.clone()
    for a, b in pairs:
        first, second = targets[:, a], targets[:, b]
        gaps = first[:, POSITION] - second[:, POSITION]
        wrong = (gaps @ _main_axis(gaps) < 0)[:, None]
        targets[:, a], targets[:, b] = torch.where(wrong, second, first), torch.where(wrong, first, second)
    return targets


def _main_axis(gaps: Tensor) -> Tensor:
    """The line along which (N, 2) gaps mostly lie, either way round, pointing as their mean does."""
    moment, axis = gaps.T @ gaps, gaps.mean(0)
    moment = moment / (moment.trace() + 1e-300)
    return torch.linalg.matrix_power(moment, _POWER) @ axis
