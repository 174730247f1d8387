"""Chooses the map by how it predicts held-out stretches and held-out places."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np

from kviff_ros.calibration.data import setting
from kviff_ros.calibration.fitting.search import descend
from kviff_ros.calibration.fitting.sensor_model import FOLDS, CrossFit, GainMap, SensorModel, place_folds
from kviff_ros.calibration.mapping.grid import Grid
from kviff_ros.calibration.mapping.kriging import Kernel, Kriging
from kviff_ros.calibration.mapping.walls import wall_gains
from kviff_ros.core.readings import Array
from kviff_ros.models.floor_plan import FloorPlan

_FEWEST_PLACES = 4  # With fewer, no held-out place could show that a map helps.
_DEPTHS = (0.4, 0.9, 1.5, 2.2, 3.2, 4.5, 6.5)  # dB
_RAYS = (0.0, 0.5, 0.85)
_LENGTHS = (1 / 16, 1 / 8, 1 / 4, 1 / 2, 1.0)  # of the sensors' spacing
_START = 4, 1, 2  # what radio usually shows
_ALIKE = 0.002  # in log-likelihood a reading, which is that share of the error


def choose_map(plain: CrossFit, plan: FloorPlan | None = None, tick: Callable[[], None] = lambda: None) -> CrossFit:
    """Add the residual map that predicts best, or return `plain` if none clearly helps.

    Held-out stretches show what the map does on a later walk like this one, and held-out places what it does off it.
    """
    dataset, law = plain.dataset, plain.whole.law
    if dataset.variety < _FEWEST_PLACES:
        return plain

    def kernel(depth: int, rays: int, length: int) -> Kernel:
        return Kernel(_DEPTHS[depth], _RAYS[rays], _LENGTHS[length] * dataset.spacing)

    walls = None
    if plan is not None:  # Walls tell of rooms that the walk never entered, so their map covers the whole area.
        grid = Grid.around(dataset.walk, len(dataset.ids), setting.area(dataset, plan))
        walls = wall_gains(plain, grid, plan)
    if walls is None:
        grid = Grid.around(dataset.walk, len(dataset.ids))
    kriging = Kriging(grid, dataset, law, plain.noise, kernel(*_START), walls)
    by_stretch = replace(plain, without=[plain.whole] * FOLDS)
    by_place = replace(by_stretch, folds=place_folds(dataset))
    subsets = [base.folds != fold for base in (by_stretch, by_place) for fold in range(FOLDS)]

    def crossed(gains: Array) -> tuple[CrossFit, CrossFit]:
        models = [SensorModel(law, GainMap(grid, layers)) for layers in gains]
        return replace(by_stretch, without=models[:FOLDS]), replace(by_place, without=models[FOLDS : 2 * FOLDS])

    @cache
    def mapped(*at: int) -> tuple[CrossFit, CrossFit]:
        tick()
        return crossed(kriging.gains(subsets, kernel(*at), everywhere=False))

    def loss(*at: int) -> float:
        return float(np.mean([fit.losses.mean() for fit in mapped(*at)]))

    at = descend(loss, _START, (len(_DEPTHS), len(_RAYS), len(_LENGTHS)), _ALIKE)
    # Errors that follow the time look like a map on held-out places, and one that is too sharp shows only there.
    stretches, places = mapped(*at)
    if not stretches.beats(by_stretch) or places.losses.sum() > by_place.losses.sum():
        return plain
    gains = kriging.gains([*subsets[:FOLDS], np.ones(len(dataset), bool)], kernel(*at))
    *without, whole = (SensorModel(law, GainMap(grid, layers)) for layers in gains)
    return replace(plain, whole=whole, without=without, by_place=places)
