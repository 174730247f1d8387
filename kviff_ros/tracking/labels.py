"""Keeping the particles in agreement on which target is which."""

import numpy as np
import torch
from torch import Tensor

from kviff_ros.tracking.readings import Array


def aligned(targets: Tensor, means: Array, stds: Array) -> Tensor:
    """Swap two targets in each of (N, K, size) particles that has them the other way round than the (K, 2) means.

    Readings cannot tell equal targets apart, so after a close pass some particles hold A, B and others B, A, and
    both means fall in between. Swapping changes no particle's set of targets. Only pairs whose clouds, of (K,)
    radius `stds`, overlap are looked at, nearest first and at most K of them.
    """
    apart = np.linalg.norm(means[:, None] - means, axis=2) / (stds[:, None] + stds)
    pairs = np.argwhere(np.triu(apart < 2.5, 1))
    if len(pairs):
        targets = targets.clone()
    for a, b in sorted(pairs.tolist(), key=lambda pair: apart[pair[0], pair[1]])[: len(means)]:
        first, second = targets[:, a], targets[:, b]
        gaps = first[:, :2] - second[:, :2]
        wrong = (gaps @ _main_axis(gaps) < 0)[:, None]
        targets[:, a], targets[:, b] = torch.where(wrong, second, first), torch.where(wrong, first, second)
    return targets


def _main_axis(gaps: Tensor) -> Tensor:
    """The line along which (N, 2) gaps mostly lie, either way round, pointing as their mean does."""
    moment, axis = gaps.T @ gaps, gaps.mean(0)
    moment = moment / (moment.trace() + 1e-300)
    return torch.linalg.matrix_power(moment, 4) @ axis
