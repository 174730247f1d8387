"""What an update takes and what it gives."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from kviff_ros.filters.stats.tails import Tails

Residual = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Likelihood:
    """`residual` maps (N, d) states to (N, m) values of (prediction − reading) / noise, which follow `tails`."""

    residual: Residual
    tails: Tails


@dataclass(frozen=True, eq=False)
class Posterior:
    """What an update gives. All but the particles is for diagnosis and learning.

    Attributes:
        particles: (N, d).
        ess: The share of particles that carried weight.
        residual: (m,) of the most probable state that the update came across.
        surprise: (m,) each reading's distance from what the prediction and the other readings imply, in standard
            deviations.
        heavy: The share of the readings that the tails' heavy part accounts for.
    """

    particles: Tensor
    ess: Tensor
    residual: Tensor
    surprise: Tensor
    heavy: float


def best_residual(residuals: Tensor, log_density: Tensor) -> Tensor:
    """The row of (N, m) residuals with the highest (N,) density, without waiting for the device."""
    return residuals.index_select(0, log_density.argmax(0, keepdim=True))[0]
