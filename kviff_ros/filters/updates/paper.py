"""The flow as the paper prints it."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from kviff_ros.accel.dispatch import runs_compiled
from kviff_ros.filters.updates.kernel import kernel_sum


def paper_flow(start: Tensor, sample: Tensor, weights: Tensor, step: float, steps: int, bandwidth: float) -> Tensor:
    """Algorithm 1's inner loop, for (N, d) particles and (N,) weights that sum to 1.

    x_i += step · (2/h) · [Σ w_j k(p_j, x_i)(p_j − x_i) − Σ k(x_j, x_i)(x_j − x_i) / N], k = exp(−‖a − b‖² / h)
    """
    centre, length = start.mean(0), math.sqrt(bandwidth / 2)
    distinct, copies, owners = _distinct(start)
    first, sources = (((points - centre) / length).float()[None] for points in (distinct, sample))
    signed = torch.cat([weights, -copies / len(start)]).float()[None]
    moved = torch.zeros_like(first)  # Kept apart: the paper's steps are too small to add to a float32 position.
    for _ in range(steps):
        x = first + moved
        moved.add_(kernel_sum(x, torch.cat([sources, x], 1), signed)[0], alpha=step * 2 / bandwidth)
    return start + moved[0, owners].double() * length


def _distinct(particles: Tensor) -> tuple[Tensor, Tensor, Tensor | slice]:
    """Resampling leaves runs of equal particles, which move alike. Returns one of each run, the runs' lengths, and
    each particle's run.

    The torch path keeps them all, since finding their number would make the host wait for a GPU.
    """
    if not runs_compiled(particles):
        return particles, torch.ones_like(particles[:, 0]), slice(None)
    leads = pad((particles[1:] != particles[:-1]).any(1), (1, 0), value=True)
    owners = leads.cumsum(0) - 1
    return particles[leads], owners.bincount().double(), owners
