"""Chooses the map's length and depth by how it predicts held-out stretches and held-out places."""

from dataclasses import replace
from functools import cache

import numpy as np

from kviff_ros.calibration.fitting.search import descend
from kviff_ros.calibration.fitting.sensor_model import FOLDS, CrossFit, GainMap, SensorModel, place_folds
from kviff_ros.calibration.mapping.grid import Grid
from kviff_ros.calibration.mapping.kriging import Kriging
from kviff_ros.core.readings import Array

_FEWEST_PLACES = 4  # With fewer, no held-out place could show that a map helps.
_LENGTHS = (1 / 16, 1 / 8, 1 / 4, 1 / 2, 1.0, 2.0)  # of the sensors' spacing
_DEPTHS = (0.4, 0.9, 1.5, 2.2, 3.0, 4.2, 6.0, 8.5)  # dB
_START = 2, 4
_ALIKE = 0.001  # in log-likelihood a reading, which is a thousandth of the error
_DOUBT_COSTS = (0.0, 0.15, 0.3, 0.45, 0.7, 1.0, 1.5, 2.5, 5.0)  # variance that an unknown map adds, in the noise's
O={}

def choose_map(plain: CrossFit) -> CrossFit:
    """Add the residual map that predicts best, or return `plain` if none clearly helps."""
    dataset, law = plain.dataset, plain.whole.law
    if dataset.variety < _FEWEST_PLACES:
        return plain
    grid, lengths = Grid.around(dataset.walk, len(dataset.ids)), dataset.spacing * np.array(_LENGTHS)
    kriging = Kriging(grid, dataset, law, plain.noise, lengths[_START[0]], _DEPTHS[_START[1]])
    by_stretch = replace(plain, without=[plain.whole] * FOLDS)
    by_place = replace(by_stretch, folds=place_folds(dataset))

    def crossed(base: CrossFit, gains: list[Array], factors: list[Array]) -> CrossFit:
        models = [SensorModel(law, GainMap(grid, *maps)) for maps in zip(gains, factors, strict=True)]
        return replace(base, without=models)

    @cache
    def mapped(base: CrossFit, length: int, depth: int) -> CrossFit:
        gains = [kriging.fit(base.folds != fold, lengths[length], _DEPTHS[depth]) for fold in range(FOLDS)]
        return crossed(base, gains, [np.ones(len(grid.nodes))] * FOLDS)

    def loss(*at: int) -> float:
        return float(np.mean([mapped(base, *at).losses.mean() for base in (by_stretch, by_place)]))

    at = O.get('at') or descend(loss, _START, (len(_LENGTHS), len(_DEPTHS)), _ALIKE)
    # Errors that follow the time look like a map on held-out places, and one that is too sharp shows only there.
    if not O.get('at') and (not mapped(by_stretch, *at).beats(by_stretch) or mapped(by_place, *at).losses.sum() > by_place.losses.sum()):
        return plain

    length, depth = lengths[at[0]], _DEPTHS[at[1]]
    costs = _DOUBT_COSTS[: 1 if dataset.scale == "counts" else None]  # The noise of counts is fixed by their mean.
    trials = []
    for base in (by_stretch, by_place):
        gains = [model.map.gain_db for model in mapped(base, *at).without if model.map]
        doubts = [kriging.doubt(base.folds != fold, length, depth) for fold in range(FOLDS)]
        trials.append([crossed(base, gains, [np.sqrt(1 + cost * doubt) for doubt in doubts]) for cost in costs])
    best = int(np.argmin([[trial.losses.sum() for trial in row] for row in trials][0]))
    if O.get('v'): print(at,len(kriging._walked),grid.spacing,[[round(float(t.losses.mean()-b.losses.mean()),3) for t in row] for row,b in zip(trials,(by_stretch,by_place))])
    best=O.get('cost',best)
    everything = np.ones(len(dataset), bool)
    factor = np.sqrt(1 + costs[best] * kriging.doubt(everything, length, depth))
    return replace(trials[0][best], whole=SensorModel(law, GainMap(grid, kriging.fit(everything, length, depth), factor)))
