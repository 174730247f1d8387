"""The map: what each sensor hears above the law, how sure that is, and where targets go.

The gains are kriged (Gaussian-process regression; Rasmussen and Williams 2006). All else is judged on visits that were
held out, which show what the map does for a later target.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.optimize import minimize
from scipy.spatial import KDTree
from scipy.special import log_ndtr, ndtr
from torch import Tensor

from kviff_ros.calibration.data.visits import white_variances
from kviff_ros.calibration.fitting.folds import FOLDS, Folds
from kviff_ros.calibration.fitting.locating import Located
from kviff_ros.core.area import Area
from kviff_ros.core.readings import Array, Index, Mask
from kviff_ros.models.floor import Floor
from kviff_ros.models.floor_plan import FloorPlan
from kviff_ros.models.grid import Grid
from kviff_ros.models.signal_law import DB
from kviff_ros.models.site import Site

MAP_VALUES = 60_000  # The map stands inline in the parameter file. A large network gets 800 a layer,
_MOST_VALUES = 400_000  # up to this many.
_PLACES = 700  # For each of a dozen layers. The cost of kriging is the cube of this.
_MOST_WALLS = 4  # Behind more, what arrives has come around them.
_OFF_ROUTE = 0.3  # The preference for a place off the routes, over the share of the site that those cover.
_EXPLAINED = 0.15  # The least correlation of a map with the held-out gains that is more than chance.
# A shadow's width in radians, and its length in the logarithm of the range. By marginal likelihood, an office and a
# flat agree on the width to within a fifth, and the length matters little.
_WIDTH, _LENGTH = 0.7, 2.0


class Layer(NamedTuple):
    """What one sensor heard above the law from one floor, as natural logarithms, at P places of V visits.

    Attributes:
        points: (P, 2) in units of the sensors' spacing, from the sensor if it stands still.
        of_visits: The index of each visit, and of its place.
        gains, precisions: For each of those visits; the gains over each of the `Folds.laws`.
    """

    sensor: int
    floor: int
    points: Tensor
    of_visits: tuple[Index, Index]
    gains: Array
    precisions: Array

    def merged(self, folds: Folds, fold: int = FOLDS) -> tuple[Tensor, Tensor, Tensor]:
        """The places seen outside of this fold, with their mean gains and the variances of those."""
        visits, places = self.of_visits
        weights, gains = self.precisions * (folds.of_visits[visits] != fold), self.gains[fold]
        total, sums = (np.bincount(places, part, len(self.points)) for part in (weights, weights * gains))
        seen = np.flatnonzero(total > 0)
        return torch.from_numpy(seen), torch.from_numpy(sums[seen] / total[seen]), torch.from_numpy(1 / total[seen])


@dataclass(frozen=True, eq=False)
class Map:
    """A map for each fold that has not seen it, and then one of all visits.

    Attributes:
        gains: (FOLDS + 1, S, floors, nodes) natural logarithms.
        noise, visits: (FOLDS + 1, floors, nodes) as in `map.*`. Each of the three is None if it says nothing.
        held_out: (V, S) the gains at each visit, by the map that has not seen it.
    """

    grid: Grid
    gains: Array | None = None
    held_out: Array | float = 0.0
    noise: Array | None = None
    visits: Array | None = None

    def values(self, fold: int = FOLDS) -> dict[str, Any]:
        values = {
            "map.origin": self.grid.origin.tolist(),
            "map.spacing": self.grid.spacing,
            "map.shape": list(self.grid.shape),
        }
        if self.gains is not None:  # Adding 0 turns -0.0 into 0.0.
            values["map.gain_db"] = ((DB * self.gains[fold]).clip(-200, 200).ravel().round(1) + 0.0).tolist()
        for name, layers in (("map.noise_factor", self.noise), ("map.visits", self.visits)):
            if layers is not None:
                values[name] = layers[fold].ravel().round(3).clip(0.001).tolist()
        return values


def kriged(folds: Folds, site: Site, area: Area, tick: Callable[[], None]) -> Map:
    """The gains, if they predict the held-out visits."""
    located = folds.whole
    fit, dataset = located.fit, located.fit.visits.dataset
    layers_count = len(dataset.ids) * len(site.floors)
    grid = Grid.over(area.widened(0.08), max(MAP_VALUES // layers_count, min(800, _MOST_VALUES // layers_count), 4))
    residuals = [_residuals(law) for law in folds.laws]
    gains, (_, precisions, positions) = np.array([each[0] for each in residuals]), residuals[FOLDS]
    precisions *= located.known[:, None]
    sensors = np.arange(len(dataset.ids))
    nodes = grid.nearest(*torch.from_numpy(np.nan_to_num(positions)).unbind(2)).numpy()
    at_visits = sensors, located.floors[:, None], nodes
    maps = np.zeros((FOLDS + 1, len(sensors), len(site.floors), len(grid)))
    centres = np.zeros((len(sensors), 2)) + fit.origin
    if not dataset.sensors_move:
        centres = np.nan_to_num(dataset.places[:, :2]) + fit.unknowns()["shifts"].numpy()
        maps += _wall_losses(site, grid, centres, at_visits, gains[FOLDS], precisions)
    mean = maps[0].copy()
    layers = _layers(located, positions, gains - mean[at_visits], precisions, centres)
    kernel = _fitted_kernel(layers, folds, rays=not dataset.sensors_move)
    tick()
    for layer in layers:
        prior = kernel(layer.points, layer.points)
        loads = torch.zeros(FOLDS + 1, len(prior), dtype=prior.dtype)
        for fold in range(FOLDS + 1):
            seen, values, variances = layer.merged(folds, fold)
            system = prior[seen][:, seen] + torch.diag(variances + kernel.nugget)
            loads[fold, seen] = torch.cholesky_solve(values[:, None], torch.linalg.cholesky_ex(system).L)[:, 0]
        where = torch.from_numpy((grid.nodes - centres[layer.sensor]) / dataset.spacing).float()
        maps[:, layer.sensor, layer.floor] += (loads.float() @ kernel(layer.points.float(), where)).numpy()
    tick()
    held_out, gains = np.nan_to_num(maps)[(folds.of_visits[:, None], *at_visits)], folds.held_out(gains)
    weights = located.weights[:, None] / (1 / (precisions + 1e-12) + float(kernel.nugget))
    explained = (weights * held_out * gains).sum() / np.sqrt(
        (weights * held_out**2).sum() * (weights * gains**2).sum() + 1e-30
    )
    if not explained > _EXPLAINED:
        return Map(grid)
    # Beyond its border a tracker keeps the border's value, which must be the law's.
    fade = np.pad(np.ones(np.subtract(grid.shape, 2)), 1).ravel()
    return Map(grid, np.nan_to_num(maps) * fade, held_out)


def remoteness(folds: Folds, grid: Grid, floors: int) -> tuple[Array, Array]:
    """The distance to the nearest visit that each map has seen: from its nodes, and from the (V,) held-out visits."""
    located, of_visits = folds.whole, folds.of_visits
    positions, known = located.positions[:, 0], located.known & np.isfinite(located.positions[:, 0, 0])
    from_nodes, from_visits = np.full((FOLDS + 1, floors, len(grid)), np.inf), np.full(len(positions), np.inf)
    for fold, floor in np.ndindex(FOLDS + 1, floors):
        if (seen := known & (of_visits != fold) & (located.floors == floor)).any():
            tree, unseen = KDTree(positions[seen]), known & (of_visits == fold) & (located.floors == floor)
            from_nodes[fold, floor], from_visits[unseen] = tree.query(grid.nodes)[0], tree.query(positions[unseen])[0]
    return from_nodes, from_visits


def preferred_routes(from_nodes: Array, from_visits: Array, grid: Grid, inside: Mask) -> Array | None:
    """`map.visits` from `remoteness`, with the width that best explains the held-out visits, if any clearly does."""
    best, routes = 0.2, None
    for width in grid.spacing * 0.7 * 1.5 ** np.arange(8):
        near = np.exp(-((from_nodes / width) ** 2) / 2)
        share = near[..., inside].mean(axis=(1, 2))
        on_routes = np.exp(-((from_visits / width) ** 2) / 2) / share[:FOLDS].mean()
        # The tracker lets a target leave the routes, so they need to explain only a part of the visits.
        if (gain := max(float(np.log(part * on_routes + 1 - part).mean()) for part in (0.3, 0.5, 0.7, 0.9))) > best:
            least = (_OFF_ROUTE * share)[:, None, None]
            best, routes = gain, np.minimum(1.5 * near + least, 1.0)
    return routes


def _residuals(located: Located) -> tuple[Array, Array, Array]:
    """(V, S) the log gain that would explain each link, and its precision; and (V, S, 2) where its loudest target was.

    A missed turn counts as a reading below the limit, as far as that is its likely cause.
    """
    fit, visits = located.fit, located.fit.visits
    scale, values = visits.dataset.scale, fit.values()
    signals, backgrounds = located.predicted()
    means, strongest = torch.from_numpy(signals.sum(axis=2) + backgrounds), torch.from_numpy(signals.max(axis=2))
    slopes = scale.slope(strongest, means).numpy() + 1e-30
    noise, (heard, missed) = np.array(values["sensors.noise"]), visits.turns
    above = -scale.gap(means, torch.from_numpy(visits.values)).numpy().clip(-4 * noise, 4 * noise)
    faint = np.zeros_like(heard)
    if fit.censored:
        margin = (scale.gap(means, torch.from_numpy(fit.limit)).numpy() / noise).clip(-8, 8)
        faint = missed * ndtr(-margin) / (1 - np.array(values["sensors.reception"]) * ndtr(margin))
        # Far below the limit, silence says nothing more.
        faint *= heard.any(axis=0) * ((margin > -2) | (heard > 0))
        below = -noise * np.exp(-(margin**2) / 2 - log_ndtr(-margin)) / np.sqrt(2 * np.pi)
        above = (heard * above + faint * below) / (heard + faint + 1e-12)
    white = np.minimum(white_variances(visits.dataset), noise**2).clip(0.05 * noise**2)
    positions = np.take_along_axis(located.positions, signals.argmax(axis=2)[..., None], 1)
    # Where a signal is lost in the background, a straight line says nothing of its gain.
    return (above / slopes).clip(-20, 20), np.minimum(heard + faint, 20) * slopes**2 / white, positions


def _layers(located: Located, positions: Array, gains: Array, precisions: Array, centres: Array) -> list[Layer]:
    """Visits that are close together are merged, as far as the cost demands."""
    spacing, layers = located.fit.visits.dataset.spacing, []
    floors = np.unique(located.floors).tolist()
    most = _PLACES * min(12 / (len(centres) * len(floors)), 1) ** (1 / 3)
    for sensor in range(len(centres)):
        for floor in floors:
            if len(visits := np.flatnonzero((precisions[:, sensor] > 0.02) & (located.floors == floor))) < 3:
                continue
            points, side = (positions[visits, sensor] - centres[sensor]) / spacing, 1 / 25
            while (places := np.unique(points // side @ [1, 1j], return_inverse=True)[1]).max() >= most:
                side *= 1.2
            means = np.column_stack([np.bincount(places, axis) for axis in points.T]) / np.bincount(places)[:, None]
            own = gains[:, visits, sensor], precisions[visits, sensor]
            layers.append(Layer(sensor, floor, torch.from_numpy(means), (visits, places), *own))
    return layers


class Kernel:
    """The covariance of a sensor's gains at two places: local + shadow + constant, and a nugget for each place's own.

    The local part falls exponentially with the distance. An antenna's pattern, and whatever stands near it, changes
    the gain all along a ray from the sensor, so the shadow falls with the difference in bearing and in log range.
    """

    def __init__(self, logarithms: Tensor, rays: bool) -> None:
        self._local, self._length, self._shadow, self._constant, self.nugget = logarithms.exp()
        self._rays = rays

    def __call__(self, first: Tensor, second: Tensor) -> Tensor:
        covariance = self._local * (torch.cdist(first, second) / -self._length).clamp(min=-30).exp() + self._constant
        if not self._rays:
            return covariance
        return covariance + self._shadow * torch.cdist(_polar(first), _polar(second)).neg().exp()


def _polar(points: Tensor) -> Tensor:
    ranges = (points.square().sum(1, keepdim=True) + 0.01).sqrt()  # Right at the sensor all bearings are one.
    return torch.cat([points / ranges / _WIDTH, ranges.log() / _LENGTH], 1)


def _fitted_kernel(layers: list[Layer], folds: Folds, rays: bool) -> Kernel:
    """The kernel with the highest marginal likelihood, on a part of some of the layers."""
    start, parts = np.log([0.3, 0.25, 0.3, 0.05, 0.1]), []
    for layer in layers[:: len(layers) // 12 + 1]:
        seen, values, variances = layer.merged(folds)
        some = torch.cdist(layer.points[seen[len(seen) // 2], None], layer.points[seen])[0].argsort()[:250]
        parts.append((layer.points[seen[some]], values[some, None], variances[some]))

    def cost(flat: Array) -> tuple[float, Array]:
        logarithms = torch.tensor(flat, requires_grad=True)
        kernel, total = Kernel(logarithms, rays), (logarithms - torch.from_numpy(start)).square().sum() / 8
        for points, values, variances in parts:
            root = torch.linalg.cholesky_ex(kernel(points, points) + torch.diag(variances + kernel.nugget)).L
            white = torch.linalg.solve_triangular(root, values, upper=False)
            total = total + white.square().sum() / 2 + root.diagonal().log().sum()
        return total.item(), torch.autograd.grad(total, logarithms)[0].numpy()

    bounds = [(value - 7, value + 3) for value in start]
    found = minimize(cost, start, jac=True, method="L-BFGS-B", bounds=bounds, options={"maxfun": 15, "ftol": 1e-4})
    return Kernel(torch.from_numpy(found.x), rays)


def _wall_losses(
    site: Site, grid: Grid, sensors: Array, at_visits: tuple[Any, ...], gains: Array, precisions: Array
) -> Array:
    """(S, floors, nodes) a loss for each wall between a sensor and a place (Motley and Keenan 1988), less its mean."""
    walls = np.zeros((len(sensors), len(site.floors), len(grid)))
    for floor, plan in enumerate(site.plans):
        if plan is not None:
            walls[:, floor] = [_walls_between(plan, place, grid.nodes).clip(max=_MOST_WALLS) for place in sensors]
    weights = precisions.clip(max=1.0)
    walls -= ((weights * walls[at_visits]).sum(axis=0) / (weights.sum(axis=0) + 1e-12))[:, None, None]
    slope = (weights * walls[at_visits] * gains).sum() / ((weights * walls[at_visits] ** 2).sum() + 10)
    return min(slope, 0.0) * walls


def _walls_between(plan: FloorPlan, start: Array, ends: Array) -> Array:
    """(n,) how often the line to each of (n, 2) ends leaves free space and enters it again."""
    probes = int(np.clip(2 * np.hypot(*(ends - start).T).max() / plan.resolution, 2, 400))
    points = start + np.linspace(0, 1, probes)[:, None, None] * (ends - start)
    free = ~Floor(plan, "cpu").blocked(torch.from_numpy(points)).numpy()
    return ((np.diff(free, axis=0, prepend=False) & free).sum(axis=0) - 1).clip(0)
