"""How the tracker did on held-out stretches."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kviff_ros.core.readings import Array
from kviff_ros.evaluation.scores import Match

Update = tuple[Array, Array, Array]


@dataclass(frozen=True, eq=False)
class Outcome:
    """For each scored update: (k, 2) estimates, their (k, 2, 2) covariances, and the true points."""

    updates: list[Update]

    @cached_property
    def distances(self) -> Array:
        return np.concatenate([Match.of(*update).distances for update in self.updates])

    @cached_property
    def cost(self) -> float:
        """The logarithm of the mean error, plus a charge for ellipses that are too small.

        A spell of being lost counts, but only so much.
        """
        if not self.updates:
            return np.inf
        errors = self.distances.clip(1e-12, 4 * np.median(self.distances) + 1e-12)
        return float(np.log(errors.mean())) + max(0.9 - self.held(), 0.0)

    def held(self, widening: float = 1.0) -> float:
        """The share of true points inside the 95% ellipses, were those wider by this factor."""
        tests = [Match.of(points, spreads * widening**2, truth).held for points, spreads, truth in self.updates]
        return float(np.concatenate(tests).mean())
