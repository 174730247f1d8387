"""The kernel variational inference flow: gradient descent on the MMD between the particles and a weighted sample."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad, scaled_dot_product_attention

from kviff_ros.accel.constants import FLOW_STEP
from kviff_ros.accel.dispatch import twinned

_BANDWIDTH = 0.6  # h per dimension. Two white points are 2 d apart, squared, so the usual kernel value is e^−3.3.
# Only particles of one block interact, so the cost grows with N instead of N². In many dimensions no block can resolve
# the posterior's shape, and a small one does as well: a block holds this many particles over d², within these sizes.
_BLOCK_SCALE, _SMALLEST_BLOCK, _LARGEST_BLOCK = 2048, 32, 256
_WIDEST_LOOP = 32  # dimensions. Beyond, the kernel sum is mostly matrix products, which BLAS does faster.
_ALIGNED = 8  # The fused attention kernels want widths that are a multiple of this.


def flow(start: Tensor, sample: Tensor, log_weights: Tensor, steps: int) -> Tensor:
    """How far the flow moves (N, d) particles towards a weighted (M, d) sample, in coordinates that whiten them.

    x_i += 2 [Σ w_j k(p_j, x_i)(p_j − x_i) − Σ k(x_j, x_i)(x_j − x_i) / N] / [Σ w_j k(p_j, x_i) + Σ k(x_j, x_i) / N]

    This is the paper's step divided by the kernel mass around each particle. That factor is positive, so every particle
    still moves down the MMD's gradient. The particles must be in no order, so that each block is a random sample.
    """
    if not steps:
        return torch.zeros_like(start)
    n, d = start.shape
    size = min(max(_BLOCK_SCALE // d**2, _SMALLEST_BLOCK), _LARGEST_BLOCK)
    count = -(-n // size) if n > 2 * _SMALLEST_BLOCK else 1  # So few particles cannot spare each other.
    return flow_in_blocks(start, sample, log_weights, steps, count, math.sqrt(_BANDWIDTH * d / 2))


@twinned(lambda start, *_: start.shape[1] <= _WIDEST_LOOP)
def flow_in_blocks(start: Tensor, sample: Tensor, log_weights: Tensor, steps: int, count: int, length: float) -> Tensor:
    """With k = exp(−‖s − x‖² / 2 length²), a step's ratio of sums is one attention call in float32.

    The factor exp(−‖x‖² / 2 length²) cancels in the ratio. What is left of log(|w| k) is the product of query x and key
    s, and a bias per key. Points carry a last coordinate of 1, whose output is the signed share Σ w k / Σ |w| k.
    """
    (n, d), scale = start.shape, length**-2
    first = _blocks(pad(start.float(), (0, _ALIGNED - d % _ALIGNED), value=1.0), count)
    goals = first if sample is start else _blocks(pad(sample.float(), (0, _ALIGNED - d % _ALIGNED), value=1.0), count)
    size = first.shape[2]
    log_shares = pad(_blocks(log_weights, count).log_softmax(-1).float(), (0, size), value=-math.log(size))[:, :, None]
    signs = pad(torch.ones_like(goals[:1, :, :, :1]), (0, 0, 0, size), value=-1.0)  # The particles repel.
    sources = torch.cat([goals, first], 2)
    x = sources[:, :, -size:]
    for _ in range(steps):
        norms = torch.linalg.vector_norm(sources, dim=3)[:, :, None]
        bias = torch.addcmul(log_shares, norms, norms, value=-scale / 2)
        shift = scaled_dot_product_attention(x, sources, sources * signs, attn_mask=bias, scale=scale)
        x.add_(torch.addcmul(shift, shift[..., -1:], x, value=-1), alpha=FLOW_STEP)
    return (x - first).flatten(0, 2)[:n, :d].double()


def _blocks(rows: Tensor, count: int) -> Tensor:
    """Split (N, ...) into (count, 1, size, ...), repeating the first rows to fill the last block."""
    missing = -rows.shape[0] % count
    return (torch.cat([rows, rows[:missing]]) if missing else rows).reshape(count, 1, -1, *rows.shape[1:])
