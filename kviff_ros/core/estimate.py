"""What comes out of the tracker."""

from dataclasses import dataclass

import numpy as np
from torch import Tensor

from kviff_ros.core.readings import Array


@dataclass(frozen=True, eq=False)
class Target:
    """One target, in the sensors' coordinates.

    Attributes:
        id: Counts up from 0, and is never used for another target.
        position: (2,) mean.
        covariance: (2, 2) of the position.
        velocity: (2,) mean; the motion model's own velocity where the state holds none.
        velocity_covariance: (2, 2).
        strength: The emitted amplitude as a multiple of `signal.amplitude`.
    """

    id: int
    position: Array
    covariance: Array
    velocity: Array
    velocity_covariance: Array
    strength: float = 1.0


@dataclass(frozen=True, eq=False)
class Estimate:
    """The result of one update.

    Attributes:
        time: The stamp of the newest reading used.
        targets: In order of id.
        state: The whole mean state, target after target.
        ess: The share of particles that carried weight, from 0 to 1.
        fit: The mean squared residual in units of the noise: about 1 when the model explains the readings.
        searching: The readings do not fit the targets, or one was just found again somewhere else.
        sensor_ids, sensor_positions, sensor_values: The m readings used; positions are (m, 3).
    """

    time: float
    targets: tuple[Target, ...]
    state: Array
    ess: float
    fit: float
    searching: bool
    sensor_ids: tuple[str, ...]
    sensor_positions: Array
    sensor_values: Array
    _particles: Tensor

    def particles(self, most: int | None = None) -> Array:
        """Fetch up to `most` particles of each target from the filter's device, as (targets, particles, 2)."""
        return np.array(self._particles[:most].transpose(0, 1).cpu().numpy())
