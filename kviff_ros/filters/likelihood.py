"""What an update takes and what it gives."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from kviff_ros.filters.stats.tails import Tails

Residual = Callable[[Tensor], Tensor]
Barrier = Callable[[Tensor, Tensor], Tensor]


@dataclass(frozen=True)
class Likelihood:
    """`residual` maps (N, d) states to (N, m) values of (prediction − reading) / noise, which follow `tails`.

    `barrier` takes particles before and after a move, and returns the latter without the moves that walls forbid.
    """

    residual: Residual
    tails: Tails
    barrier: Barrier | None = None

    def barred(self, start: Tensor, end: Tensor) -> Tensor:
        return end if self.barrier is None else self.barrier(start, end)


@dataclass(frozen=True, eq=False)
class Posterior:
    """What an update gives. All but the particles is for diagnosis and learning.

    Attributes:
        particles: (N, d).
        ess: (1,) the share of particles that carried weight.
        residual: (m,) of the most probable state that the update came across.
        surprise: (m,) each reading's distance from what the prediction and the other readings imply, in standard
            deviations.
        heavy: The share of the readings that the tails' heavy part accounts for.
        sharp: The reading moved the prediction too far for its particles to be weighted.
        kalman: Gives the (N, d) particles after the Kalman step and before the flow, where the update has both.
    """

    particles: Tensor
    ess: Tensor
    residual: Tensor
    surprise: Tensor
    heavy: float
    sharp: bool = False
    kalman: Callable[[], Tensor] | None = None


def most_probable(log_density: Tensor, rows: Tensor) -> Tensor:
    """The one of (N, m) rows with the highest (N,) density, without waiting for the device."""
    return rows.index_select(0, log_density.argmax(0, keepdim=True))[0]
