"""A loss for each wall between a sensor and a place (the multi-wall model; Motley and Keenan 1988)."""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr

from kviff_ros.calibration.fitting import residuals
from kviff_ros.calibration.fitting.sensor_model import CrossFit, GainMap, SensorModel
from kviff_ros.calibration.locating.grid import is_free
from kviff_ros.calibration.mapping.grid import Grid
from kviff_ros.core.readings import Array
from kviff_ros.models.floor_plan import FloorPlan

_MOST_WALLS = 4  # Behind more, what arrives has come around them.
_MOST_PROBES = 40_000_000  # along all rays together
_LEAST_LOSS = 1.0  # dB. Less is furniture, or chance.


def wall_gains(plain: CrossFit, grid: Grid, plan: FloorPlan) -> Array | None:
    """(S, nodes) dB that the walls add to the law, or None if they do not clearly explain the readings.

    The law has taken in the walls' average, so its slope and each sensor's level are fitted anew beside the loss.
    """
    dataset, law, count = plain.dataset, plain.whole.law, len(plain.dataset.ids)
    if np.abs(dataset.origins - dataset.places[dataset.sensors]).max() > 2 * grid.spacing:
        return None  # Sensors that move have other walls in their way each time.
    places, nodes = np.nan_to_num(dataset.places), grid.origin + grid.nodes
    walls = np.array([walls_between(plan, place[:2], nodes, _MOST_PROBES // count // len(nodes)) for place in places])
    ranges = np.sqrt(((nodes - places[:, None, :2]) ** 2).sum(axis=2) + (places[:, 2:] - law.height) ** 2)
    layers = np.array([walls.clip(max=_MOST_WALLS), np.log((ranges + law.offset) / law.reach)])

    signals = law.signals(dataset)
    weighted, slopes = residuals.linearised(dataset, law.amplitudes(dataset), plain.noise)
    slopes = slopes[:, None] * signals / residuals.DB
    shared = np.column_stack([(slopes * grid.read(layer, dataset)).sum(axis=1) for layer in layers])
    own = sparse.csr_matrix((slopes.sum(axis=1), (np.arange(len(dataset)), dataset.sensors)), (len(dataset), count))
    fitted = lsqr(sparse.hstack([sparse.csr_matrix(shared), own]), weighted, damp=0.1)[0]
    gains = np.tensordot(fitted[:2], layers, 1) + fitted[2:, None]
    walled, bare = (
        replace(plain, without=[model] * len(plain.without))
        for model in (SensorModel(law, GainMap(grid, gains)), plain.whole)
    )
    return gains if fitted[0] < -_LEAST_LOSS and walled.beats(bare) else None


def walls_between(plan: FloorPlan, start: Array, ends: Array, most_probes: int) -> Array:
    """(n,) how often the line to each of (n, 2) ends leaves free space and enters it again."""
    probes = int(np.clip(2 * np.hypot(*(ends - start).T).max() / plan.resolution, 2, max(most_probes, 64)))
    entered, before = np.zeros(len(ends)), np.zeros(len(ends), bool)
    for share in np.linspace(0, 1, probes):
        free = is_free(plan, start + share * (ends - start))
        entered, before = entered + (free & ~before), free
    return (entered - 1).clip(0)
