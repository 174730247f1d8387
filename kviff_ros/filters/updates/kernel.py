"""The Gaussian kernel sum that drives the paper's flow. Neither path holds an n × m array."""

import torch
from torch import Tensor
from torch.nn.functional import pad, scaled_dot_product_attention

from kviff_ros.accel import dispatch


@dispatch.twinned()
def kernel_sum(points: Tensor, sources: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """With k = exp(−‖s − x‖² / 2), return the pull Σ w k (s − x) and the mass Σ |w| k at each point x.

    Points are (B, n, d), sources (B, m, d) and their signed weights (B, m), for B independent blocks. All are
    float32, so centre them first. The results are (B, n, d) and (B, n, 1).
    """
    return attention_sum(points, sources, weights)


def kernel_path(device: torch.device) -> str:
    """Which path the kernel sum takes on this device, and why if it is not the fastest."""
    if device.type != "cpu":
        return "attention"
    if dispatch.UNAVAILABLE:
        return f"attention ({dispatch.UNAVAILABLE})"
    return "numba (its cache cannot be written, so it compiles at every start)" if dispatch.uncached else "numba"


def attention_sum(points: Tensor, sources: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """`kernel_sum` as one attention call, which torch fuses on any device.

    A query [x, 1, −‖x‖²/2] times a key [s, −‖s‖²/2, 1] is the kernel's exponent. One more key, all zero, has kernel
    value 1, so the output that only it feeds is the softmax's normaliser, and dividing by that undoes the softmax.
    """
    d = points.shape[-1]
    # The fused kernels want four axes and one width for all three inputs; CUDA's, in float32, a multiple of 4.
    width = d + 3 + -(d + 3) % 8
    ones, weights = torch.ones_like(points[..., :1]), weights[..., None]
    queries = torch.cat([points, ones, -0.5 * points.square().sum(-1, keepdim=True)], -1)
    keys = torch.cat([sources, -0.5 * sources.square().sum(-1, keepdim=True), torch.ones_like(weights)], -1)
    values = pad(torch.cat([weights * sources, weights, weights.abs()], -1), (0, width - d - 2, 0, 1))
    values[:, -1, d + 2].fill_(1.0)
    queries, keys = pad(queries, (0, width - d - 2)), pad(keys, (0, width - d - 2, 0, 1))
    out = scaled_dot_product_attention(queries[:, None], keys[:, None], values[:, None], scale=1.0)[:, 0]
    sums = out[..., : d + 2] / out[..., d + 2 : d + 3]
    return sums[..., :d] - sums[..., d : d + 1] * points, sums[..., d + 1 :]
