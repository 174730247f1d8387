"""The last touches to an estimate: a position in free space, and a room."""

from dataclasses import replace

import numpy as np
import torch
from numpy.typing import NDArray

from kviff_ros.core.estimate import Estimate, TargetTable
from kviff_ros.core.faults import Faults
from kviff_ros.core.readings import Array
from kviff_ros.io.formats.rooms import read_rooms
from kviff_ros.models.floor import Floor
from kviff_ros.models.floor_plan import FloorPlan
from kviff_ros.models.rooms import Rooms
from kviff_ros.parameters.parameters import Parameters

_PARTICLES = 64  # of each cloud: they give a probability to about 0.06
_CANDIDATES = 16  # particles among which the heart of a split cloud is sought
_LEAST_FREE = 0.25  # With less of its cloud in free space, a target really is where the plan says that none can be.

# A room is left when a cumulative sum (Page's CUSUM) of another's lead in probability says so.
_IGNORED_LEAD = 0.2  # Up to 60 against 40 is how a target looks that sits at a wall.
_PATIENCE = 2.0  # seconds × lead: 75 against 25 takes 7 s, and 90 against 10 takes 3 s
_SURE_LEAD = 0.9  # needs no patience
_LONGEST_STEP = 2.0  # seconds that one update counts for, so that a tag that seldom speaks needs several too


class Placing:
    """Takes one run's estimates in order. With neither a plan nor `floor.rooms` it gives them back as they are.

    Raises:
        InputError: `floor.rooms` cannot be read.
    """

    def __init__(self, parameters: Parameters, plan: FloorPlan | None, faults: Faults | None = None) -> None:
        path = parameters.floor.rooms
        self._rooms = Rooms(read_rooms(path, parameters.site.origin, faults)) if path else None
        self.set_floor(plan)
        self.reset()

    def set_floor(self, plan: FloorPlan | None) -> None:
        self._floor = None if plan is None else Floor(plan, "cpu")

    def reset(self) -> None:
        """Forget each target's room, for a new run."""
        self._held: dict[int, tuple[int, float, float]] = {}  # by id: the room, the doubt about it, and when

    def __call__(self, estimate: Estimate) -> Estimate:
        for target in estimate.gone:
            self._held.pop(target, None)
        table = estimate.table
        if not len(table) or (self._floor is None and self._rooms is None):
            return estimate
        spaced = estimate.ensemble[:: -(-len(estimate.ensemble) // _PARTICLES), :, :2]
        clouds = spaced.transpose(0, 1).cpu().numpy() + estimate.origin
        if self._floor is not None:
            table = _in_free_space(table, clouds, self._floor)
        if self._rooms is not None:
            table = self._with_rooms(table, self._rooms.at(clouds), self._rooms.names)
        return replace(estimate, table=table)

    def _with_rooms(self, table: TargetTable, rooms: NDArray[np.uint16], names: list[str | None]) -> TargetTable:
        """`rooms` is (K, N), each particle's."""
        ids, best = table.ids.tolist(), _commonest(rooms)
        held, doubt, then = np.array([self._held.get(target, (-1, 0.0, 0.0)) for target in ids]).T
        best_share, held_share = ((rooms == room[:, None]).mean(axis=1) for room in (best, held))
        lead = best_share - held_share
        doubt = (doubt + (lead - _IGNORED_LEAD) * (table.times - then).clip(0, _LONGEST_STEP)).clip(0)
        leaves = (held_share == 0) | (lead >= _SURE_LEAD) | (doubt >= _PATIENCE)
        chosen = np.where(leaves, best, held).astype(int).tolist()
        if table.names is None:  # Summed targets are all in every estimate, and vanish without a word.
            self.reset()
        kept = zip(chosen, np.where(leaves, 0.0, doubt).tolist(), table.times.tolist(), strict=True)
        self._held.update(zip(ids, kept, strict=True))
        shares = np.where(leaves, best_share, held_share)
        return replace(table, rooms=[names[room] for room in chosen], room_probabilities=shares)


def _commonest(rooms: NDArray[np.uint16]) -> NDArray[np.uint16]:
    """(K,) the mode of each row."""
    ordered, place = np.sort(rooms, axis=1), np.arange(rooms.shape[1])
    run_start = np.maximum.accumulate(place * (ordered != np.roll(ordered, 1, axis=1)), axis=1)
    return ordered[np.arange(len(rooms)), (place - run_start).argmax(axis=1)]


def _in_free_space(table: TargetTable, clouds: Array, floor: Floor) -> TargetTable:
    """Move each mean that walls cut off from most of its (N, 2) cloud to the side on which most of the cloud is.

    That side is what the cloud's medoid can reach. The covariance grows by the move, so the ellipse still holds.
    """
    points, means = torch.from_numpy(clouds), torch.from_numpy(np.array(table.positions))
    free = ~floor.blocked(points)
    count, reached = free.sum(1), (~floor.crosses(means[:, None], points)).sum(1)
    (split,) = ((2 * reached < count) & (count >= _LEAST_FREE * points.shape[1])).nonzero(as_tuple=True)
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
