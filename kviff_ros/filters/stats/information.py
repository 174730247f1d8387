"""Gaussians in square-root information form (Bierman's information array).

Points are rows in homogeneous coordinates, [x, 1], so that one product both scales and shifts them.
"""

from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from kviff_ros.accel.dispatch import twinned
from kviff_ros.filters.stats.gaussian import is_small

_CHUNK = 1 << 22  # points × Gaussians × dimensions that torch evaluates at once, which bounds the memory at 32 MB


class InformationForm(NamedTuple):
    """B Gaussians with means μ and precisions RᵀR, for upper triangular R.

    Attributes:
        array: (B, d + 1, d + 1), [[R, −Rμ], [0, 1]]. It takes [x, 1] to standard normal coordinates.
        inverse: [[R⁻¹, μ], [0, 1]], which takes them back.
    """

    array: Tensor
    inverse: Tensor

    @classmethod
    def standard(cls, size: int, device: torch.device) -> "InformationForm":
        """N(0, I), for `size` = d + 1."""
        return cls(identity(size, device), identity(size, device))

    @classmethod
    def from_inverse(cls, inverse: Tensor) -> "InformationForm":
        return cls(inverted(inverse), inverse)

    def part(self, chosen: slice) -> "InformationForm":
        return InformationForm(self.array[chosen], self.inverse[chosen])

    def joined(self, other: "InformationForm") -> "InformationForm":
        return InformationForm(torch.cat([self.array, other.array]), torch.cat([self.inverse, other.inverse]))


def homogeneous(points: Tensor) -> Tensor:
    return pad(points, (0, 1), value=1.0)


def inverted(upper: Tensor) -> Tensor:
    """The inverses of (B, n, n) upper triangular matrices."""
    return torch.linalg.solve_triangular(upper, identity(upper.shape[-1], upper.device), upper=True)


@lru_cache(maxsize=32)
def identity(size: int, device: torch.device) -> Tensor:
    """(1, size, size). It is shared, so never change it."""
    return torch.eye(size, dtype=torch.float64, device=device)[None]


@twinned(lambda points, _: is_small(points))
def log_mixture(points: Tensor, arrays: Tensor) -> Tensor:
    """The log density of B Gaussians in equal shares at (n, d + 1) points, up to a constant."""
    normalisers, rows = arrays.diagonal(dim1=1, dim2=2).log().sum(1, keepdim=True), arrays[:, :-1]
    parts = [
        normalisers.sub((rows @ some.T).square_().sum(1), alpha=0.5).logsumexp(0)
        for some in points.split(_CHUNK // rows[..., 0].numel() + 1)
    ]
    return torch.cat(parts) if len(parts) > 1 else parts[0]
