"""One moment of tracking, as plain arrays."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from kviff_ros.core.readings import Array

PARTICLES = 400  # More dots than this for a target only hide each other.


@dataclass(frozen=True, eq=False)
class Moment:
    """What is known at one time about k targets and the m sensors that just reported.

    Attributes:
        ids: (k,) of the targets.
        positions, covariances: (k, 2) and (k, 2, 2).
        particles: An (n, 2) cloud for each target, or none at all.
        sensor_positions, sensor_values: (m, 2 or 3) and (m,). A sensor keeps its colour until it reports again.
        sensor_ids: Without them, a sensor is known by its position.
        truth: The (2,) true position of each target that is present, by name.
        names: (k,) tags. The truth is then matched by name, if it uses any of them.
        gone: None if the k targets are all there are. Otherwise earlier ones stay, except those with these ids.
    """

    time: float
    ids: Sequence[int] = ()
    positions: Array = field(default_factory=lambda: np.empty((0, 2)))
    covariances: Array = field(default_factory=lambda: np.empty((0, 2, 2)))
    particles: Sequence[Array] | Array = ()
    sensor_positions: Array = field(default_factory=lambda: np.empty((0, 2)))
    sensor_values: Array = field(default_factory=lambda: np.empty(0))
    sensor_ids: Sequence[str] | None = None
    truth: Mapping[str, Array] = field(default_factory=dict)
    names: Sequence[str] | None = None
    gone: Sequence[int] | None = None
