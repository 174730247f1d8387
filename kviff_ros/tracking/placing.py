"""The last touches to an estimate: an honest ellipse, a floor, a position in free space, and a room."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from kviff_ros.core.estimate import Estimate, TargetTable
from kviff_ros.core.readings import Array
from kviff_ros.models.floor import Floor
from kviff_ros.models.floor_plan import FloorPlan
from kviff_ros.models.site import Site

_PARTICLES = 128  # Of each cloud: they give a probability to about 0.04.
_NO_ROOM = 0.5  # What a particle in no room counts for. That is many places, which would outvote each single room.
_CANDIDATES = 16  # The particles among which the heart of a split cloud is sought.
_LEAST_FREE = 0.25  # With less of its cloud in free space, a target really is where the plan says that none can be.


class SteadyChoice:
    """Each target's room, or its floor, which it leaves when a cumulative sum (Page's CUSUM) of another's lead says so.

    Attributes:
        kept: By id, the choice, the doubt about it, and when that was.
    """

    IGNORED_LEAD = 0.3  # Up to 65 against 35 is how a target looks that sits at a wall. At rest, twice that.
    PATIENCE = 1.5  # In seconds × lead: 80 against 20 takes 5 s, and 90 against 10 takes 3 s.
    SURE_LEAD = 0.9  # This needs no patience.
    LONGEST_STEP = 2.0  # The seconds that one update counts for, so that a tag that seldom speaks needs several too.

    def __init__(self) -> None:
        self.kept: dict[int, tuple[int, float, float]] = {}

    def __call__(
        self, table: TargetTable, votes: NDArray[np.integer], calm: Array, blank: float = 1.0
    ) -> tuple[NDArray[np.intp], Array]:
        """The choices and their probabilities, from the (K, N) particles' own, of which a 0 counts for `blank`.

        A target that is `calm`, from 0 to 1, cannot have gone anywhere, and only a clearer lead corrects its choice.
        """
        ids, best = table.ids.tolist(), _commonest(votes, blank)
        kept, doubt, then = np.array([self.kept.get(target, (-1, 0.0, 0.0)) for target in ids]).T
        best_share, kept_share = ((votes == choice[:, None]).mean(axis=1) for choice in (best, kept))
        best_vote, kept_vote = best_share * np.where(best, 1, blank), kept_share * np.where(kept, 1, blank)
        lead, steps = (best_vote - kept_vote) / (best_vote + kept_vote), (table.times - then).clip(0, self.LONGEST_STEP)
        doubt = (doubt + (lead - self.IGNORED_LEAD * (1 + calm)) * steps).clip(0)
        leaves = (kept_share == 0) | (lead >= self.SURE_LEAD) | (doubt >= self.PATIENCE)
        chosen = np.where(leaves, best, kept).astype(np.intp)
        if table.names is None:  # Summed targets are all in every estimate, and vanish without a word.
            self.kept.clear()
        records = zip(chosen.tolist(), np.where(leaves, 0.0, doubt).tolist(), table.times.tolist(), strict=True)
        self.kept.update(zip(ids, records, strict=True))
        return chosen, np.where(leaves, best_share, kept_share)


class Placing:
    """Takes one run's estimates in order."""

    def __init__(self, site: Site, ellipse_factor: float = 1.0) -> None:
        self._site, self._ellipse_factor = site, ellipse_factor
        self._plans = [Floor.of(plan, "cpu") for plan in site.plans]
        self.reset()

    def set_floor(self, plan: FloorPlan) -> None:
        self._plans[0] = Floor(plan, "cpu")

    def reset(self) -> None:
        """Forget each target's floor and room, for a new run."""
        self._choices = {"floor": SteadyChoice(), "room": SteadyChoice()}

    def state(self) -> dict[str, Any]:
        rows = {kind: [(target, *kept) for target, kept in each.kept.items()] for kind, each in self._choices.items()}
        return {kind: np.reshape(table, (-1, 4)) for kind, table in rows.items()}

    def restore(self, state: dict[str, Any]) -> None:
        for kind, choice in self._choices.items():
            choice.kept = {int(target): (int(kept), doubt, then) for target, kept, doubt, then in state[kind].tolist()}

    def __call__(self, estimate: Estimate) -> Estimate:
        for choice in self._choices.values():
            for target in estimate.gone:
                choice.kept.pop(target, None)
        if self._ellipse_factor != 1:
            widened = replace(estimate.table, covariances=estimate.table.covariances * self._ellipse_factor)
            estimate = replace(estimate, table=widened)
        table, rooms = estimate.table, self._site.painted_rooms
        if not len(table) or not (any(self._plans) or rooms or estimate.floors is not None):
            return estimate
        spaced = slice(None, None, -(-len(estimate.ensemble) // _PARTICLES))
        clouds = estimate.ensemble[spaced, :, :2].transpose(0, 1).cpu().numpy() + estimate.origin
        calm = np.zeros(len(table)) if estimate.mobility is None else 1 - estimate.mobility
        floors, floor = np.zeros((len(table), 1), np.intp), np.zeros(len(table), np.intp)
        if estimate.floors is not None:
            floors = estimate.floors[spaced].T.cpu().numpy().astype(np.intp)
            floor = self._choices["floor"](table, floors, calm)[0]
            table = replace(table, floors=[self._site.floors[number] for number in floor.tolist()])
        outside = np.broadcast_to(np.less(table.inside, 0.5), len(table))
        for number, plan in enumerate(self._plans):
            if plan is not None:
                table = _in_free_space(table, clouds, plan, (floor == number) & ~outside)
        if rooms is not None:
            chosen, shares = self._choices["room"](table, rooms.at(clouds, floors), calm, _NO_ROOM)
            names = [rooms.names[room] for room in (chosen * ~outside).tolist()]
            shares = np.where(outside & (chosen > 0), np.subtract(1, table.inside), shares)
            table = replace(table, rooms=names, room_probabilities=shares)
        return replace(estimate, table=table)


def _commonest(votes: NDArray[np.integer], blank: float) -> NDArray[np.integer]:
    """(K,) the mode of each row."""
    ordered, place = np.sort(votes, axis=1), np.arange(votes.shape[1])
    run_start = np.maximum.accumulate(place * (ordered != np.roll(ordered, 1, axis=1)), axis=1)
    return ordered[np.arange(len(votes)), ((place - run_start + 1) * np.where(ordered, 1, blank)).argmax(axis=1)]


def _in_free_space(table: TargetTable, clouds: Array, floor: Floor, there: NDArray[np.bool_]) -> TargetTable:
    """Move each mean that walls cut off from most of its (N, 2) cloud to the side on which most of the cloud is.

    That side is what the cloud's medoid can reach. The covariance grows by the move, so the ellipse still holds.
    """
    points, means = torch.from_numpy(clouds), torch.from_numpy(np.array(table.positions))
    free = ~floor.blocked(points)
    count, reached = free.sum(1), (~floor.crosses(means[:, None], points)).sum(1)
    cut_off = (2 * reached < count) & (count >= _LEAST_FREE * points.shape[1])
    (split,) = (cut_off & torch.from_numpy(there)).nonzero(as_tuple=True)
    if not len(split):
        return table
    points, free = points[split], free[split]
    candidates = floor.nearest_free(points[:, :: -(-points.shape[1] // _CANDIDATES)])
    distances = torch.cdist(candidates, points, compute_mode="donot_use_mm_for_euclid_dist") * free[:, None]
    medoid = candidates[torch.arange(len(split)), distances.sum(2).argmin(1), None]
    side = ~floor.crosses(medoid, points)[..., None]
    centre = medoid + ((points - medoid) * side).sum(1, keepdim=True) / side.sum(1, keepdim=True).clamp(min=1)
    centre = floor.nearest_free(centre)
    means[split] = torch.where(floor.crosses(medoid, centre)[..., None], medoid, centre)[:, 0]
    move = means.numpy() - table.positions
    return replace(table, positions=means.numpy(), covariances=table.covariances + move[:, :, None] * move[:, None])
