"""Points of B Gaussian beliefs, and their density. `plane` says how a belief is given."""

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from kviff_ros.accel.loops.mixture import compiled_log_mixture, compiled_place
from kviff_ros.filters.stats.gaussian import is_small

_CHUNK = 1 << 19  # points × beliefs × dimensions that torch evaluates at once


def place(white: Tensor, means: Tensor, roots: Tensor) -> Tensor:
    """Turn (1 or B, n, d) standard normal points into n points of each belief, as (B n, d)."""
    if is_small(white):
        return compiled_place(white, means, roots)
    return solve_triangular(roots, white.mT, upper=True).mT.add_(means[:, None]).flatten(0, 1)


def log_mixture(points: Tensor, means: Tensor, roots: Tensor) -> Tensor:
    """The log density of the beliefs in equal shares at (n, d) points, up to a constant."""
    if is_small(points):
        return compiled_log_mixture(points, means, roots)
    shifts, normalisers = (roots @ means[..., None]).flatten(0, 1), roots.diagonal(dim1=1, dim2=2).log().sum(1)

    def of(some: Tensor) -> Tensor:
        squares = torch.addmm(shifts, roots.flatten(0, 1), some.T, beta=-1).square_().view(*means.shape, -1).sum(1)
        return normalisers[:, None].sub(squares, alpha=0.5).logsumexp(0)

    return torch.cat([of(some) for some in points.split(_CHUNK // means.numel() + 1)])
