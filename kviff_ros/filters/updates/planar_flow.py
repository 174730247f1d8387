"""The kernel flow in the plane, for many ensembles at once, in time linear in their size."""

from functools import cache

import torch
from torch import Tensor

from kviff_ros.accel.dispatch import twinned

_NODES = 8  # Along each axis.
_REACH = 2.8  # Standard deviations to the outermost node.
_WIDTH = 0.6  # Of φ. The kernel is √2 times as wide, which is about the length of the flow for summed targets.
_EDGE = _REACH / _WIDTH
_STEP = 4.0  # Twice `FLOW_STEP`, because a node lies on average half way to the particles that it stands for.


def planar_flow(start: Tensor, sample: Tensor, weights: Tensor, steps: int) -> Tensor:
    """Move (K, 2, N) standardised positions down the MMD to a (K, 2, M) sample with (K, 1, M) weights that sum to 1.

    A Gaussian kernel is ∫ φ(a − u) φ(b − u) du for a narrower Gaussian φ. Taken as a sum over a small grid of u, that
    turns the sum over all pairs into two products with a table of nodes × nodes. As in `flow`, each step is divided by
    the kernel mass around the particle. Beyond the grid a particle would repel itself, so one out there counts as at
    the edge, and no step leaves the grid.
    """
    grid = _grid(start.device, start.dtype)
    goal, weights = (sample / _WIDTH).clamp_(-_EDGE, _EDGE), weights.clamp(min=1e-9)
    points = first = (start / _WIDTH).clamp_(-_EDGE, _EDGE)
    for _ in range(steps):
        points = points.add(planar_pull(points, goal, weights, grid), alpha=_STEP).clamp_(-_EDGE, _EDGE)
    return start.add(points - first, alpha=_WIDTH)


@twinned(lambda points, *_: points.dtype == torch.float32)
def planar_pull(points: Tensor, sample: Tensor, weights: Tensor, grid: Tensor) -> Tensor:
    """The (K, 2, N) direction of one step. All lengths are in widths of φ."""
    sample_x, sample_y = _basis(grid - sample[:, :, None]).unbind(1)
    goal = (sample_x * weights) @ sample_y.mT
    offsets = grid - points[:, :, None]
    basis = _basis(offsets)
    along_x, along_y = basis.unbind(1)
    own = (along_x @ along_y.mT).div_(points.shape[2])
    mass = ((goal + own) @ along_y).mul_(along_x).sum(1, keepdim=True).add_(1e-6)
    # The pull along x is Σ wanted[i, j] φx[i] φy[j] (node i − x), and that along y likewise.
    wanted = goal - own
    return torch.stack([wanted @ along_y, wanted.mT @ along_x], 1).mul_(basis).mul_(offsets).sum(2).div_(mass)


@cache
def _grid(device: torch.device, dtype: torch.dtype) -> Tensor:
    return torch.linspace(-_EDGE, _EDGE, _NODES, device=device, dtype=dtype)[:, None]


def _basis(offsets: Tensor) -> Tensor:
    """φ of (K, 2, nodes, N) offsets from the particles to the nodes. The bound keeps denormal numbers out."""
    return offsets.square().clamp_(max=40.0).mul_(-0.5).exp_()
