"""Where a tag can be expected to go: the site's edge, its floors, its plans, and the routes that were walked."""

from dataclasses import dataclass

import torch
from torch import Tensor

from kviff_ros.models.floor import Floor
from kviff_ros.models.grid import look_up
from kviff_ros.models.likelihood import Likelihood


@dataclass(frozen=True, eq=False)
class Terrain:
    """Positions are (K, 2, N), the rest (K, 1, N), and `bounds` is (2, 2, 1) the site's corners.

    A tag either keeps to the routes and to the plan's free space, or it does not: it lies on a shelf, or the plan is
    wrong. Each particle holds the chance that it does. So the preference can mislead only by a bounded amount.

    Attributes:
        plans: Each floor's, if it has one.
        wandering: The share of the steps into a wall that are turned back. The rest lose weight, which favours paths
            that keep clear of walls. That suits a target that keeps its course, and would draw any other to wide rooms.
        watched: By number, whether a room has a sensor.
        keeping: The chance that a tag keeps to them, before any reading.
        switching: The chance that this is drawn anew as the tag moves on to a new place.
        blocked, crossing: Minus the log odds of a place that the plan calls occupied, and of a step through a wall.
        unwatched: Likewise of a room without a sensor, or of no room. Owners put sensors where their tags mostly are.
        leaving: The chance that a step which meets the site's edge passes it.
        staying_out: Minus the log odds that a tag which is not faint stays off the site while it moves on to a new
            place. Many a misfit can be explained by a stronger tag further out, but one that has really left is faint.
        outside: The odds of a place off the site against one on it, for a tag of which nothing is known.
        reach: How far a tag can be off the site, as a share of its longer side.
        climbing: The chance of a change of floor as the tag moves on to a new place.
    """

    plans: tuple[Floor | None, ...]
    likelihood: Likelihood
    wandering: float
    watched: Tensor
    keeping: float = 0.8
    switching: float = 0.03
    blocked: float = 4.0
    unwatched: float = 2.0
    crossing: float = 3.0
    leaving: float = 0.03
    staying_out: float = 2.0
    outside: float = 0.03
    reach: float = 0.6
    climbing: float = 0.1

    @property
    def has_preference(self) -> bool:
        return any(self.plans) or self.likelihood.rooms is not None or self._visits is not None

    @property
    def _visits(self) -> Tensor | None:
        gain_map = self.likelihood.gain_map
        return None if gain_map is None else gain_map.visits_table

    def surroundings(self, bounds: Tensor) -> tuple[Tensor, Tensor]:
        """The corners of where a tag can be at all."""
        margin = self.reach * (bounds[1] - bounds[0]).max()
        return bounds[0] - margin, bounds[1] + margin

    def confined(self, start: Tensor, end: Tensor, bounds: Tensor, chance: Tensor) -> Tensor:
        """Most steps that would leave the site are turned back, as at a mirror. `chance` is uniform."""
        low, high = self.surroundings(bounds)
        free = (chance < self.leaving) | ~is_inside(start, bounds)
        low, high = torch.where(free, low, bounds[0]), torch.where(free, high, bounds[1])
        return (2 * end.clamp(low, high) - end).clamp_(low, high)

    def climbed(self, floors: Tensor, exposure: Tensor, chance: Tensor) -> Tensor:
        """Some particles go a floor up or down, wherever they are."""
        share = self.climbing * exposure / 2
        return (floors + (chance < share).float() - (chance > 1 - share).float()).clamp_(0, len(self.plans) - 1)

    def log_preference(self, positions: Tensor, floors: Tensor) -> Tensor:
        """How readily a tag that keeps to routes and free space goes to each place."""
        preference, places = torch.zeros_like(floors), self.likelihood.places(positions, floors)
        if self._visits is not None and places.node is not None:
            preference += look_up(self._visits, places.node).log()
        if places.room is not None:
            preference -= self.unwatched * ~look_up(self.watched, places.room.int())
        for number, plan in enumerate(self.plans):
            if plan is not None:
                preference -= self.blocked * (plan.blocked(positions.mT)[:, None] & (floors == number))
        return preference

    def enters_wall(self, start: Tensor, end: Tensor, floors: Tensor) -> Tensor:
        enters = torch.zeros_like(floors, dtype=torch.bool)
        for number, plan in enumerate(self.plans):
            if plan is not None:
                enters |= (plan.crosses(start.mT, end.mT) & ~plan.blocked(start.mT))[:, None] & (floors == number)
        return enters

    def weighed(self, log_preference: Tensor, keeps: Tensor, exposure: Tensor) -> tuple[Tensor, Tensor]:
        """The particles' log weights, and each one's new chance that it `keeps` to the preference."""
        keeps = keeps.lerp(torch.full_like(keeps, self.keeping), self.switching * exposure)
        kept = keeps * log_preference.exp()
        # The preference only steers those that keep to it. Their share falls where hardly any of them could.
        kept *= (keeps.sum(2, keepdim=True) / kept.sum(2, keepdim=True)).clamp_(max=30.0)
        total = kept + 1 - keeps + 1e-6
        return total.log(), kept / total


def is_inside(positions: Tensor, bounds: Tensor) -> Tensor:
    return torch.logical_and(*(positions.clamp(bounds[0], bounds[1]) == positions).split(1, 1))
