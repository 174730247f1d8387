"""The law, with the targets' places where the truth has them, and otherwise by expectation-maximisation on a grid."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from scipy.spatial import ConvexHull
from torch import Tensor

from kviff_ros.calibration.data.dataset import Dataset
from kviff_ros.calibration.data.visits import Visits
from kviff_ros.calibration.fitting.law import Draws, LawFit
from kviff_ros.core.area import Area
from kviff_ros.core.errors import InputError
from kviff_ros.core.readings import Array, Index, Mask
from kviff_ros.filters.grid_hmm import forward_backward
from kviff_ros.filters.stats.weights import normalised, resampled_indices
from kviff_ros.models.floor import Floor
from kviff_ros.models.grid import Grid
from kviff_ros.models.site import Site

ROUNDS = 6
_DRAWS = 12  # Of each visit's place.
_SCORED = 1 << 18  # Links × cells at a time, which stay in the processor's cache.
_UNWATCHED = 1.0  # Minus the log odds of a cell in no room, or in one without a sensor, on a site that has rooms.
_OUTSIDE, _BLOCKED = 0.003, 0.1  # The odds of a cell off the site, and of one that the plan has as occupied.
_MARGIN, _EDGE = 0.15, 0.1  # Of the sensors' spacing: how far targets go past their hull, and how sharply that ends.
_FAR_OUT = 0.05  # The odds of a place further out.
_JUMP = 1e-3  # The chance of a step to anywhere, or to another floor.
_LOOKS = 3.0  # The most visits that one place counts for.
_INFERRED = 0.5  # What a visit counts for if its place is inferred, since the model's own errors then go unseen.


@dataclass(frozen=True, eq=False)
class Cells:
    """A grid on each floor.

    Attributes:
        centres, floors: (C, 2) and (C,), floor after floor.
        inside, free: (C,) whether the cell is on the site, and what share of it is open to targets.
    """

    grid: Grid
    centres: Array
    floors: Index
    inside: Mask
    free: Array

    @classmethod
    def over(cls, area: Area, site: Site, count: int, margin: float = 0.0) -> "Cells":
        grid = Grid.over(area.widened(margin), count)
        probes = torch.from_numpy(grid.nodes[:, None] + grid.spacing * (np.indices((3, 3)).reshape(2, -1).T - 1) / 3)
        free = [
            np.ones(len(grid)) if plan is None else 1 - Floor(plan, "cpu").blocked(probes).numpy().mean(axis=1)
            for plan in site.plans
        ]
        centres, floors = np.tile(grid.nodes, (len(free), 1)), np.arange(len(free)).repeat(len(grid))
        inside = np.asarray((np.abs(centres - area.centre) <= area.size / 2 + grid.spacing / 4).all(axis=1))
        return cls(grid, centres, floors, inside, np.concatenate(free))

    @property
    def side(self) -> float:
        return self.grid.spacing


@dataclass(frozen=True, eq=False)
class Located:
    """A law, and where the targets of its V visits were.

    Attributes:
        positions, floors: (V, K, 2) and (V,): the true ones, or else the posterior's mean and its likeliest floor.
        known: (V,) whether they are true.
        weights: (V,) what each visit counted for. Those of one place share a weight.
        evidence: The logarithm of the readings' weighted marginal likelihood, per unit of weight.
    """

    fit: LawFit
    draws: Draws
    positions: Array
    floors: Index
    known: Mask
    weights: Array
    evidence: float

    @property
    def places(self) -> int:
        """How many different places on the site the targets were at."""
        return len(np.unique(self.fit.visits.tiles(self.positions[:, 0], self.floors)[self.weights > 0]))

    def predicted(self) -> tuple[Array, Array]:
        """(V, S, K) what each sensor gets from each target, and the (V, S) backgrounds."""
        signals, backgrounds = self.fit.predicted(self.draws)
        return signals, np.broadcast_to(backgrounds, signals.shape[:2])


def surrounded(points: Array, dataset: Dataset) -> Array:
    """(n,) from 0 to 1, how readily targets go to (n, 2) points: mostly they stay among the sensors and their own walk.

    A signal that walls weaken looks as if it came from further out, so without this, tracks drift to the site's edge.
    Within the hull it is flat: a filter applies it at every step, so any slope would draw targets inwards.
    """
    sensors = dataset.places[np.isfinite(dataset.places[:, 0]), :2]
    around = np.concatenate([sensors, dataset.walk]) - sensors[0]
    # A ring around each point gives a hull even to sensors that stand in a line.
    ring = _MARGIN * dataset.spacing * np.array([[1, 0], [0, 1], [-1, 0], [0, -1]])
    sides = ConvexHull((around[:, None] + ring).reshape(-1, 2)).equations
    beyond = ((points - sensors[0]) @ sides[:, :2].T + sides[:, 2]).max(axis=1) / dataset.spacing
    return _FAR_OUT + (1 - _FAR_OUT) * np.exp(-np.square(beyond.clip(0) / _EDGE) / 2)


def true_floors(visits: Visits, site: Site) -> Index:
    """(V,) the number of each visit's floor, or −1 where the truth does not say."""
    names = visits.dataset.floors[visits.first]
    if len(site.floors) == 1:
        return np.zeros(len(visits), np.intp)
    if unknown := sorted(set(names.tolist()) - {"", *site.floors}):
        floors = ", ".join(site.floors)
        raise InputError(
            f"the truth names the floor {unknown[0]!r:.60}, which no sensor or plan has; they have {floors}"
        )
    return np.array([site.floors.index(name) if name else -1 for name in names.tolist()], np.intp)


def locate(
    fit: LawFit, site: Site, area: Area, count: int, speed: float, tick: Callable[[], None], rounds: int = ROUNDS
) -> Located:
    """Fit the law to visits of `count` targets at a time, which move at about `speed` where no truth says."""
    visits = fit.visits
    floors, spacing = true_floors(visits, site), visits.dataset.spacing
    known = np.isfinite(visits.targets).any(axis=(1, 2)) & (floors >= 0)
    sources = torch.from_numpy(visits.dataset.tags[visits.first][:, None] + np.arange(count))
    random = np.random.default_rng(0)
    anywhere = random.uniform(area.low, area.high, (len(visits), count, 2))
    positions = np.where(known[:, None, None], visits.targets, anywhere) if known.any() else anywhere
    if known.all():
        at, floor = torch.from_numpy(positions - fit.origin), torch.from_numpy(floors[:, None, None]).double()
        draws, weights = Draws(at[:, 0, :, None], floor, 0.0, at[:, 1:], sources), _weights(visits, positions, floors)
        fit.solve(draws, weights, 300)
        tick()
        return Located(fit, draws, positions, floors, known, weights, fit.evidence / weights.sum())

    wanted = np.clip(16 * area.size.prod() / spacing**2, 500, 1500) / len(site.floors) ** 0.5
    cells = Cells.over(area, site, int(1.5 * wanted), margin=0.15)
    allowed, means = _allowed(visits, cells, site, fit.watched, floors), positions.copy()
    gaps = np.diff(visits.times, append=np.inf).clip(max=spacing / speed)
    variances = (speed * gaps / cells.side) ** 2 + 0.3
    for number in range(rounds * count):
        order = np.roll(np.arange(count), -number)
        others = torch.from_numpy(positions[:, order[1:]] - fit.origin)
        with torch.no_grad():
            # At first a transmitter's power is not known at all.
            scores = _scores(fit, cells, others, sources[:, order], doubt=0.0 if number else 0.5)
            evidence = (scores + allowed).logsumexp(1) - allowed.logsumexp(1)
            masses = _posterior(visits, normalised(scores + allowed), cells, variances)
        chosen = resampled_indices(masses, torch.from_numpy(random.random((len(visits), 1))), _DRAWS).numpy()
        chosen = random.permuted(chosen, axis=1)
        drawn = cells.centres[chosen] + cells.side * random.uniform(-0.5, 0.5, (*chosen.shape, 2))
        drawn[known] = positions[known, :1]
        positions[:, order[0]] = drawn[:, 0]
        means[~known, order[0]] = (masses.numpy() @ cells.centres)[~known]
        floors = masses.view(len(visits), len(site.floors), -1).sum(2).argmax(1).numpy()
        inside = masses.numpy() @ cells.inside > 0.5
        weights = _weights(visits, means, floors) * np.where(known, 1.0, _INFERRED * inside)
        at, floor = torch.from_numpy(drawn - fit.origin).mT, torch.from_numpy(cells.floors[chosen][:, None]).double()
        drawn_under = scores.gather(1, torch.from_numpy(chosen))[:, None].double()
        draws = Draws(at, floor, drawn_under, others, sources[:, order])
        fit.solve(draws, weights, 25)
        tick()
    return Located(fit, draws, means, floors, known, weights, float(evidence.mean()))


def _weights(visits: Visits, positions: Array, floors: Index) -> Array:
    """Each place counts for a few visits, however many it had. Of summed targets, each counts towards that."""
    shares = []
    for points in positions.swapaxes(0, 1):
        tiles = visits.tiles(points, floors)
        shares.append(np.minimum(_LOOKS / np.bincount(tiles)[tiles], 1.0))
    return np.max(shares, axis=0)


def _allowed(visits: Visits, cells: Cells, site: Site, watched: Mask, floors: Index) -> Tensor:
    """(V, C) the log prior of each cell, given the site and whatever the truth says: a room, a floor or a point."""
    prior = np.log(
        np.where(cells.inside, cells.free.clip(_BLOCKED) * surrounded(cells.centres, visits.dataset), _OUTSIDE)
    )
    wrong = (floors[:, None] >= 0) & (floors[:, None] != cells.floors)
    named, rooms = visits.dataset.rooms[visits.first], site.painted_rooms
    placed = np.isfinite(visits.targets).any(axis=(1, 2))
    if rooms is not None:
        prior -= _UNWATCHED * ~watched[rooms.at(cells.centres, cells.floors)]
    for name in set(named[~placed].tolist()) - {""}:
        if rooms is None or name not in rooms.names:
            raise InputError(f"the truth names the room {name!r:.60}, which has no outline; draw it in floor.rooms")
        within = rooms.at(cells.centres, cells.floors) == rooms.names.index(name)
        wrong[(named == name) & ~placed] |= ~within & within.any()
    if placed.any():
        wrong[placed] |= np.abs(cells.centres - visits.targets[placed, :1]).max(axis=2) > cells.side / 2
    return torch.from_numpy(prior - 200.0 * wrong).float()


def _scores(fit: LawFit, cells: Cells, others: Tensor, sources: Tensor, doubt: float) -> Tensor:
    """(V, C) the log-likelihood of each cell."""
    unknowns = {name: value.float() for name, value in fit.unknowns().items()}
    at = torch.from_numpy(cells.centres - fit.origin).float().T[None]
    floors, count = torch.from_numpy(cells.floors).float()[None, None], len(fit.visits)
    each = max(_SCORED // (len(cells.floors) * min(len(fit.visits.dataset.ids), 32)), 1)
    parts = []
    for rows in (slice(start, start + each) for start in range(0, count, each)):
        draws = Draws(at, floors, 0.0, others[rows].float(), sources[rows])
        parts.append(fit.score(unknowns, draws, rows, doubt).log_likelihood[:, 0])
    return torch.cat(parts).nan_to_num(-1e30, neginf=-1e30)


def _posterior(visits: Visits, likelihoods: Tensor, cells: Cells, variances: Array) -> Tensor:
    """(V, C) given the visits before and after each too."""
    chain = (~visits.linked).cumsum() - 1
    step = np.arange(len(visits)) - np.flatnonzero(~visits.linked)[chain]
    order = np.lexsort((chain, -np.bincount(chain)[chain], step))
    scores = likelihoods[order].view(len(visits), -1, *cells.grid.shape)
    masses = forward_backward(scores, np.bincount(step).tolist(), variances[order], _JUMP)
    return masses.flatten(1)[order.argsort()]
