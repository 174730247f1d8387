"""Whether a tag rests, told from its readings alone, whatever the particles say.

Two Kalman filters follow the level of each link: as a constant, and as a slow random walk. Their likelihoods drive an
interacting multiple model (Blom and Bar-Shalom 1988). Levels and variances are in units of the sensor's noise.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from kviff_ros.core.readings import Array

LINK = np.dtype([("level", float, 2), ("variance", float, 2)])
"""Each link's two filters: at rest, and moving."""
TAG = np.dtype([("moving", float), ("noise", float, 2), ("readings", float)])
"""The chance that a tag moves; the factor on the variance that each filter finds, and the readings behind those."""


@dataclass(frozen=True)
class RestDetector:
    """`share` of the noise's variance belongs to the place.

    Attributes:
        dwell: The seconds for which a tag usually goes on resting or moving.
        stir: The seconds in which a resting tag's level drifts by as much as its fading.
        dof: Of a reading about its level. Deep fades recur at rest, so heavier tails would take them for moves.
        memory: The readings from which a tag's own noise is judged. The calibration's counts for `first` of them.
        own_noise: The power of that own noise which is used. Below 1, quiet readings speak for rest, but only a
            little, since receivers that smooth or clip are quiet too.
        loudest_vote: The most log odds from one reading, so that someone who passes one sensor wakes no tag.
        slow: The white variances that a moving level gains in a second, at most. Rest has to be told from slow
            motion, to which fast motion is nearer too.
        far_off: The standard deviations from its level that no resting tag's reading is.
    """

    share: float
    dwell: float = 1000.0
    stir: float = 300.0
    dof: float = 30.0
    memory: float = 100.0
    first: float = 6.0
    own_noise: float = 0.8
    loudest_vote: float = 2.5
    slow: float = 0.2
    far_off: float = 6.0

    @property
    def new_tag(self) -> tuple[object, ...]:
        return 0.5, (1.0, 1.0), self.first

    def update(
        self, tags: np.ndarray, dts: Array, links: np.ndarray, owners: NDArray[np.intp], readings: tuple[Array, ...]
    ) -> None:
        """Change K `TAG` records, `dts` seconds on, and the `LINK` records of R readings with these `owners`.

        Args:
            readings: Each one's level, the variance of its white noise, the seconds since its link was last heard
                (infinite if never), and the variance that its level gains meanwhile if the tag moves.
        """
        levels, white, ages, wander = readings
        known = np.isfinite(ages)
        ages = np.where(known, ages, 0.0)
        switch = -np.expm1(-2 * dts / self.dwell) / 2
        prior = (tags["moving"] + switch * (1 - 2 * tags["moving"])).clip(1e-9, 1 - 1e-9)

        # Each filter starts from a mixture of both, by the chance that the tag has just changed over to it.
        changed = (switch * np.array([tags["moving"] / (1 - prior), (1 - tags["moving"]) / prior]))[:, owners]
        level, variance = links["level"].T, links["variance"].T
        gap = level[::-1] - level
        variance = variance + changed * (variance[::-1] - variance + (1 - changed) * gap**2)
        variance += [self.share * ages / self.stir, np.minimum(wander, self.slow * (1 - self.share) * ages)]
        variance = np.where(known, variance, 1e9)
        miss = (levels - level - changed * gap) * known
        square = miss**2 / (variance + white)

        noise = self._own_noise(tags, owners, square, known)
        ratio = 1 + square / noise / self.dof
        cost = (np.log((variance + white) * noise) + (self.dof + 1) * np.log(ratio)) / 2
        # Sharp readings of a moving tag leave both filters far behind. That is no tie.
        cost[0] += self.dof * np.log(np.maximum(square[0] / self.far_off**2, 1.0))
        gain = variance / (variance + white * ratio * self.dof / (self.dof + 1))
        links["level"], links["variance"] = (levels - (1 - gain) * miss).T, (gain * white).T
        votes = np.bincount(owners, (cost[0] - cost[1]).clip(-self.loudest_vote, self.loudest_vote) * known, len(tags))
        tags["moving"] = 1 / (1 + (1 - prior) / prior * np.exp(-votes.clip(-50, 50)))

    def _own_noise(self, tags: np.ndarray, owners: NDArray[np.intp], square: Array, known: NDArray[np.bool_]) -> Array:
        """Follow each filter's mean squared residual, and return the (2, R) factors on the variances."""
        tags["readings"] = np.minimum(tags["readings"], self.memory) + np.bincount(owners, known, len(tags))
        before = tags["noise"].T[:, owners]
        change = (np.minimum(square, 9 * before) - before) * known
        sums = np.array([np.bincount(owners, part, len(tags)) for part in change])
        tags["noise"] = (tags["noise"] + (sums / tags["readings"]).T).clip(1e-3, 1e3)
        return tags["noise"].T[:, owners] ** self.own_noise
