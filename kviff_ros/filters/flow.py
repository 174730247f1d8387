"""The kernel variational inference flow: gradient descent on the MMD between the particles and a weighted sample."""

import math

import torch
from torch import Tensor

from kviff_ros.filters.gaussian import Gaussian
from kviff_ros.filters.kernel import kernel_sum

BLOCK = 256  # Particles that interact. Beyond this the cost grows with N instead of N².
BW = 0.6


def paper_flow(start: Tensor, sample: Tensor, weights: Tensor, step: float, steps: int, bandwidth: float) -> Tensor:
    """Algorithm 1's inner loop, for (N, d) particles and (N,) weights that sum to 1.

    x_i += step · (2/h) · [Σ w_j k(p_j, x_i)(p_j − x_i) − Σ k(x_j, x_i)(x_j − x_i) / N], k = exp(−‖a − b‖² / h)
    """
    centre, length = start.mean(0), math.sqrt(bandwidth / 2)
    first, sources = (((points - centre) / length).float()[None] for points in (start, sample))
    shares, even = weights.float()[None], torch.full_like(first[..., 0], 1 / len(start))
    moved = torch.zeros_like(first)  # Kept apart: the paper's steps are too small to add to a float32 position.
    for _ in range(steps):
        x = first + moved
        moved.add_(kernel_sum(x, sources, shares)[0] - kernel_sum(x, x, even)[0], alpha=step * 2 / bandwidth)
    return start + moved[0].double() * length


def flow(start: Tensor, sample: Tensor, log_weights: Tensor, steps: int) -> Tensor:
    """The same flow with nothing to tune, from (N, d) `start` to the (N, d) weighted `sample`.

    It runs in coordinates whitened by the start, with h = 0.6 d, and each particle's step is divided by the kernel
    mass around it. That factor is positive, so every particle still moves down the MMD's gradient.
    """
    n, d = start.shape
    frame, length = Gaussian.of(start), math.sqrt(BW * d / 2)
    first, sources = (_blocks((frame.whiten(points) / length).float()) for points in (start, sample))
    shares = _blocks(log_weights).softmax(1).float()
    even = torch.full_like(shares, 1 / shares.shape[1])
    x = first.clone()
    for _ in range(steps):
        pull, pull_mass = kernel_sum(x, sources, shares)
        push, push_mass = kernel_sum(x, x, even)
        x.addcdiv_(pull - push, pull_mass + push_mass, value=2.0)
    return start + (x - first).flatten(0, 1)[:n].double() @ (frame.root * length)


def _blocks(rows: Tensor) -> Tensor:
    """Split (N, ...) into equal blocks, repeating the first rows to fill the last. Particles are in no order."""
    count = -(-len(rows) // BLOCK)
    return torch.cat([rows, rows[: -len(rows) % count]]).unflatten(0, (count, -1))
