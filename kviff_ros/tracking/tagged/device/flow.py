"""The kernel flow for many ensembles at once, in time linear in their size."""

import torch
from torch import Tensor

_NODES = 8
_REACH = 2.8  # standard deviations to the outermost node
_WIDTH = 0.6  # Of φ. The kernel is √2 times as wide, which is about the length of the flow for summed targets.


def nodes(device: torch.device) -> Tensor:
    return torch.linspace(-_REACH / _WIDTH, _REACH / _WIDTH, _NODES, device=device)[:, None]


def flow(start: Tensor, sample: Tensor, weights: Tensor, grid: Tensor, steps: int) -> Tensor:
    """Move (K, 2, N) standardised positions down the MMD to a (K, 2, M) sample with (K, 1, M) weights that sum to 1.

    A Gaussian kernel is ∫ φ(a − u) φ(b − u) du for a narrower Gaussian φ. Taken as a sum over a small `grid` of u, that
    turns the sum over all pairs into two products with a table of nodes × nodes. As for summed targets, each step is
    divided by the kernel mass around the particle.
    """
    x, (sample_x, sample_y) = start / _WIDTH, _basis(sample / _WIDTH, grid)
    goal = sample_x.mul_(weights.clamp(min=1e-9)) @ sample_y.mT
    for _ in range(steps):
        along_x, along_y = _basis(x, grid)
        own = (along_x @ along_y.mT).div_(start.shape[2])
        mass = ((goal + own) @ along_y).mul_(along_x).sum(1, keepdim=True).add_(1e-6)
        pulls = []
        for axis, (wanted, this, other) in enumerate(
            ((goal - own, along_x, along_y), ((goal - own).mT, along_y, along_x))
        ):
            terms = (wanted @ other).mul_(this)
            total = terms.sum(1, keepdim=True)
            pulls.append(terms.mul_(grid).sum(1, keepdim=True).sub_(total.mul_(x[:, axis : axis + 1])))
        x = x.addcdiv(torch.cat(pulls, 1), mass, value=4.0)
    return x * _WIDTH


def _basis(points: Tensor, grid: Tensor) -> list[Tensor]:
    """(K, nodes, N) φ(node − point) along each axis. The bound keeps denormal numbers out of the products."""
    return [(grid - axis).square_().clamp_(max=40.0).mul_(-0.5).exp_() for axis in points.split(1, 1)]
