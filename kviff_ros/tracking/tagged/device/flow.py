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
    x, at_sample = start / _WIDTH, _basis(sample / _WIDTH, grid)[1]
    goal = (at_sample[:, 0] * weights) @ at_sample[:, 1].mT
    for _ in range(steps):
        gaps, basis = _basis(x, grid)
        along_x, along_y = basis[:, 0], basis[:, 1]
        own = (along_x @ along_y.mT).div_(start.shape[2])
        wanted = goal - own
        terms = torch.stack([wanted @ along_y, wanted.mT @ along_x], 1).mul_(basis)
        mass = ((goal + own) @ along_y).mul_(along_x).sum(1, keepdim=True).add_(1e-6)
        x = x.addcdiv(terms.mul_(gaps).sum(2), mass, value=4.0)
    return x * _WIDTH


def _basis(points: Tensor, grid: Tensor) -> tuple[Tensor, Tensor]:
    """(K, 2, nodes, N) node − point, and φ of that. The bound keeps denormal numbers out of the products."""
    gaps = grid - points[:, :, None]
    return gaps, gaps.square().clamp_(max=40.0).mul_(-0.5).exp_()
