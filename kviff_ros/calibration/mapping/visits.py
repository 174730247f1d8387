"""Where targets go, as far as one part of the walk shows it for another: `map.visits`."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from kviff_ros.calibration.fitting.sensor_model import CrossFit, SensorModel
from kviff_ros.core.area import Area
from kviff_ros.core.readings import Array

_WIDTH = 0.06  # of the sensors' spacing: how closely a route is kept to
_LEAST_ODDS = 2.0  # Routes that are not preferred by this much are not written.


def with_visits(fit: CrossFit, area: Area) -> CrossFit:
    """The fit with a preference for the places walked, if held-out stretches keep to them.

    The preference grows with the odds of a held-out position's being on a route of the other stretches, against those
    of a random point of the area.
    """
    dataset = fit.dataset
    if fit.whole.map is None:
        return fit
    grid, width = fit.whole.map.grid, _WIDTH * dataset.spacing
    anywhere = np.random.default_rng(0).uniform(area.low, area.high, (2000, 2))
    walks = [dataset.take(fit.folds != fold).walk for fold in range(len(fit.without))]
    shares = [
        [_nearness(walk, points, width).mean() for points in (dataset.take(fit.folds == fold).walk, anywhere)]
        for fold, walk in enumerate(walks)
        if len(walk) and (fit.folds == fold).any()
    ]
    kept, chance = np.mean(shares, axis=0).clip(0.02, 0.98)
    odds = kept / (1 - kept) * (1 - chance) / chance
    if odds < _LEAST_ODDS:
        return fit
    # Where routes fill much of the area, a strong preference rules out little, and bars the way between two of them.
    least = max(odds**-0.75, np.sqrt(chance))

    def visited(model: SensorModel, walk: Array) -> SensorModel:
        assert model.map is not None
        visits = least ** (1 - _nearness(walk, grid.origin + grid.nodes, width))
        return replace(model, map=replace(model.map, visits=visits))

    return replace(fit, whole=visited(fit.whole, dataset.walk), without=list(map(visited, fit.without, walks)))


def _nearness(walk: Array, points: Array, width: float) -> Array:
    """1 on the walk, and 0 well away from it."""
    return np.exp(-((KDTree(np.unique(walk, axis=0)).query(points)[0] / width) ** 2) / 2)
