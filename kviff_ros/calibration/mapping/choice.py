"""Chooses the map by how it predicts held-out stretches and held-out places."""

from dataclasses import replace
from functools import cache

import numpy as np

from kviff_ros.calibration.fitting.search import descend
from kviff_ros.calibration.fitting.sensor_model import FOLDS, CrossFit, GainMap, SensorModel, place_folds
from kviff_ros.calibration.mapping.grid import Grid
from kviff_ros.calibration.mapping.kriging import Kernel, Kriging
from kviff_ros.core.readings import Array

_FEWEST_PLACES = 4  # With fewer, no held-out place could show that a map helps.
_DEPTHS = (0.4, 0.9, 1.5, 2.2, 3.2, 4.5, 6.5)  # dB
_RAYS = (0.0, 0.5, 0.85)
_LENGTHS = (1 / 16, 1 / 8, 1 / 4, 1 / 2, 1.0)  # of the sensors' spacing
_START = 4, 1, 2  # what radio usually shows
_ALIKE = 0.002  # in log-likelihood a reading, which is that share of the error
_DOUBT_COSTS = (0.0, 0.2, 0.5, 1.0, 2.0, 5.0)  # variance that an unknown map adds, in units of the noise's
O={}

def choose_map(plain: CrossFit) -> CrossFit:
    """Add the residual map that predicts best, or return `plain` if none clearly helps.

    Held-out stretches show what the map does on a later walk like this one, and held-out places what it does off it.
    """
    dataset, law = plain.dataset, plain.whole.law
    if dataset.variety < _FEWEST_PLACES:
        return plain

    def kernel(depth: int, rays: int, length: int) -> Kernel:
        return Kernel(_DEPTHS[depth], _RAYS[rays], _LENGTHS[length] * dataset.spacing)

    grid = Grid.around(dataset.walk, len(dataset.ids))
    kriging = Kriging(grid, dataset, law, plain.noise, kernel(*_START))
    by_stretch = replace(plain, without=[plain.whole] * FOLDS)
    by_place = replace(by_stretch, folds=place_folds(dataset))
    subsets = [base.folds != fold for base in (by_stretch, by_place) for fold in range(FOLDS)]

    def crossed(gains: Array, factors: Array) -> tuple[CrossFit, CrossFit]:
        models = [SensorModel(law, GainMap(grid, *maps)) for maps in zip(gains, factors, strict=True)]
        return replace(by_stretch, without=models[:FOLDS]), replace(by_place, without=models[FOLDS : 2 * FOLDS])

    @cache
    def mapped(*at: int) -> tuple[CrossFit, CrossFit]:
        return crossed(kriging.gains(subsets, kernel(*at), everywhere=False), np.ones((len(subsets), len(grid.nodes))))

    at = O.get('at') or descend(lambda *at: _loss(mapped(*at)), _START, (len(_DEPTHS), len(_RAYS), len(_LENGTHS)), _ALIKE)
    # Errors that follow the time look like a map on held-out places, and one that is too sharp shows only there.
    if not O.get('at') and (not mapped(*at)[0].beats(by_stretch) or mapped(*at)[1].losses.sum() > by_place.losses.sum()):
        return plain

    subsets.append(np.ones(len(dataset), bool))
    gains, doubts = kriging.gains(subsets, kernel(*at)), kriging.doubts(subsets, kernel(*at))
    factors = [np.sqrt(1 + cost * doubts) for cost in _DOUBT_COSTS[: 1 if dataset.scale == "counts" else None]]
    (cost,) = descend(lambda cost: _loss(crossed(gains, factors[cost])), (0,), (len(factors),), _ALIKE)
    cost=O.get('cost',cost)
    if O.get('v'): print(at,cost,grid.spacing,[a.losses.mean()-b.losses.mean() for a,b in zip(crossed(gains, factors[cost]),(by_stretch,by_place))])
    return replace(crossed(gains, factors[cost])[0], whole=SensorModel(law, GainMap(grid, gains[-1], factors[cost][-1])))


def _loss(fits: tuple[CrossFit, CrossFit]) -> float:
    return float(np.mean([fit.losses.mean() for fit in fits]))
