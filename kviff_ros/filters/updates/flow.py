"""The kernel variational inference flow: gradient descent on the MMD between the particles and a weighted sample."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from kviff_ros.accel.loops.flow import flow_in_blocks
from kviff_ros.filters.stats.gaussian import Gaussian, is_small, standardised
from kviff_ros.filters.updates.kernel import kernel_sum

_BANDWIDTH = 0.6  # per dimension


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


def flow(start: Tensor, sample: Tensor, log_weights: Tensor, steps: int) -> Tensor:
    """The same flow with nothing to tune, from (N, d) `start` to the (M, d) weighted `sample`.

    It runs in coordinates whitened by the start, with h = 0.6 d, and each particle's step is divided by the kernel
    mass around it. That factor is positive, so every particle still moves down the MMD's gradient.
    """
    if not steps:
        return start
    n, d = start.shape
    # Only particles of one block interact, so the cost grows with N instead of N². They are in no order, so each block
    # is a random sample. In many dimensions no block can resolve the posterior's shape, and a small one does as well.
    count = -(-n // min(max(4096 // d, 64), 256))
    length = math.sqrt(_BANDWIDTH * d / 2)
    if is_small(start):
        return flow_in_blocks(start, sample, log_weights, steps, count, length)
    frame, white = standardised(start)
    frame, first = Gaussian(frame.mean, frame.root * length), _blocks((white / length).float(), count)
    sources = first if sample is start else _blocks(frame.whiten(sample).float(), count)
    x, size = first, first.shape[1]
    signed = pad(_blocks(log_weights, count).softmax(1).float(), (0, size), value=-1 / size)  # The particles repel.
    for _ in range(steps):
        x = x.addcdiv(*kernel_sum(x, torch.cat([sources, x], 1), signed), value=2.0)
    return start.addmm((x - first).flatten(0, 1)[:n].double(), frame.root)


def _distinct(particles: Tensor) -> tuple[Tensor, Tensor, Tensor | slice]:
    """Resampling leaves runs of equal particles, which move alike. Returns one of each run, the runs' lengths, and
    each particle's run.

    A GPU keeps them all, since finding their number would make it wait for the host.
    """
    if not particles.is_cpu:
        return particles, torch.ones_like(particles[:, 0]), slice(None)
    leads = pad((particles[1:] != particles[:-1]).any(1), (1, 0), value=True)
    owners = leads.cumsum(0) - 1
    return particles[leads], owners.bincount().double(), owners


def _blocks(rows: Tensor, count: int) -> Tensor:
    """Split (N, ...) into equal blocks, repeating the first rows to fill the last."""
    missing = -rows.shape[0] % count
    return (torch.cat([rows, rows[:missing]]) if missing else rows).reshape(count, -1, *rows.shape[1:])
