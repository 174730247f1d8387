"""A tag's log power, as a Kalman filter in each particle: the tag's own level, plus the shading of the moment.

The level hardly changes, while a body or a pocket shades the tag otherwise from place to place. Readings show only the
sum. So a particle holds a Gaussian for the sum, which the likelihood updates, and the level's Gaussian given the sum,
which no reading changes.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

ROWS = 5


class Belief(NamedTuple):
    """The sum is N(mean, variance), and the level given the sum is N(offset + slope · sum, rest). Each is (K, 1, N)."""

    mean: Tensor
    variance: Tensor
    offset: Tensor
    slope: Tensor
    rest: Tensor

    @property
    def level(self) -> tuple[Tensor, Tensor]:
        """The level's mean and variance."""
        return self.offset + self.slope * self.mean, self.rest + self.slope.square() * self.variance


@dataclass(frozen=True)
class Power:
    """`mean` and `variance` are of a new tag's level, and `shading` is the standard deviation about it.

    Attributes:
        turnover: The share of the shading that is gone once the tag has moved on to a new place.
    """

    mean: float
    variance: float
    shading: float
    turnover: float = 0.25

    @property
    def faint(self) -> float:
        """The log power below which a tag seems to be off the site. The more that tags differ, the less that says."""
        return self.mean - max(self.variance**0.5 - 1, 0.0)

    def shaded(self, level: Tensor, variance: Tensor, loss: Tensor | float = 0.0) -> Tensor:
        """The (K, ROWS, N) belief from a Gaussian for the level. A further `loss` is as uncertain as it is large."""
        return _rows(level - loss, variance + self.shading**2 + loss**2, level, variance, variance)

    def predicted(self, rows: Tensor, exposure: Tensor, drift: Tensor, forgotten: Tensor) -> Tensor:
        """One step on. `exposure`, `drift` and `forgotten` are as in `batch.Steps`."""
        belief = Belief(*rows.split(1, 1))
        # What is forgotten of the sum gives way to its prior, as under a step of a Kalman filter with that weight.
        variance = belief.variance / (1 - forgotten)
        gain = variance * forgotten / (variance * forgotten + self.variance + self.shading**2 + 1e-12)
        belief = belief._replace(mean=belief.mean + gain * (self.mean - belief.mean), variance=variance * (1 - gain))

        level, level_variance = belief.level
        kept, shared = 1 - self.turnover * exposure, belief.slope * belief.variance
        covariance = level_variance.lerp(shared, kept)
        variance = covariance.lerp(shared.lerp(belief.variance, kept), kept) + (1 - kept.square()) * self.shading**2
        return _rows(level.lerp(belief.mean, kept), variance + drift, level, level_variance + drift, covariance + drift)


def rescaled(rows: Tensor, change: float) -> Tensor:
    """The belief under a calibration by which every log power is larger by `change`, which is itself uncertain."""
    belief = Belief(*rows.split(1, 1))
    moved = belief._replace(
        mean=belief.mean + change,
        variance=belief.variance + min(change**2, 1.0),
        offset=belief.offset + change * (1 - belief.slope),
    )
    return torch.cat(moved, 1)


def _rows(mean: Tensor, variance: Tensor, level: Tensor, level_variance: Tensor, covariance: Tensor) -> Tensor:
    """A `Belief` from the joint Gaussian of the sum and the level."""
    slope = covariance / (variance + 1e-12)
    rest = (level_variance - slope * covariance).clamp(min=0)
    return torch.cat(torch.broadcast_tensors(mean, variance, level - slope * mean, slope, rest), 1)
