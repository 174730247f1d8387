"""What error to expect at each place, and where one more sensor would lower it most.

The pattern is the Cramér-Rao bound of the signal law. Its level is that of the tracker on held-out stretches, where a
truth allows that.
"""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.spatial import KDTree

from kviff_ros.calibration.fitting.locating import Cells
from kviff_ros.calibration.result import Calibration
from kviff_ros.core.area import Area
from kviff_ros.core.readings import Array
from kviff_ros.models.motion import Motion
from kviff_ros.models.sensor_model import SensorModel
from kviff_ros.parameters.parameters import Parameters

_CELLS = 1600
_MOUNTS = 7  # Every so-manieth cell is tried for a new sensor.
_AVERAGED = 4.0  # Readings of a sensor that a tracker in effect averages. It cannot average the place's own error.
_MEDIAN = np.sqrt(np.log(2))  # of a round Gaussian's distance from its centre, in root mean squares
_POOR = 0.9  # The quantile from which on the error counts as poor.


@dataclass(frozen=True, eq=False)
class Accuracy:
    """For one target.

    Attributes:
        errors: (C,) the median error in each of `cells`; NaN where the floor plan has no room.
        best_mount, gain: Where a typical sensor would help most, and by what share the mean error would fall.
    """

    cells: Cells
    errors: Array
    best_mount: Array
    gain: float

    @property
    def typical(self) -> float:
        return float(np.nanmedian(self.errors))

    def poor_places(self, most: int = 3) -> list[tuple[Array, float]]:
        """The worst point and its error, for each of the worst regions."""
        left = np.where(self.errors >= np.nanquantile(self.errors, _POOR), self.errors, 0.0)
        found: list[tuple[Array, float]] = []
        radius = np.hypot(*self.cells.grid.shape) * self.cells.side / 4
        while len(found) < most and left.any():
            found.append((self.cells.centres[left.argmax()], float(left.max())))
            left[np.hypot(*(self.cells.centres - found[-1][0]).T) < radius] = 0
        return found


def law_of(calibration: Calibration) -> SensorModel:
    """The calibrated sensors without their map."""
    values = {name: value for name, value in calibration.values.items() if not name.startswith("map.")}
    return SensorModel(Parameters(values), calibration.site)


def accuracy_of(calibration: Calibration) -> Accuracy:
    values, dataset, model = calibration.values, calibration.misses.dataset, law_of(calibration)
    area, located = Area(*np.reshape(values["area"], (2, 2))), calibration.located
    cells = Cells.over(area, calibration.site, _CELLS // len(calibration.site.floors))
    roomy, heard = cells.free >= cells.free.max() / 2, np.flatnonzero([len(rows) for rows in dataset.rows])
    points, floors = cells.centres[roomy], cells.floors[roomy]
    share = (values.get("sensors.fading") or [0.0])[0]
    # Away from where it was measured the map is gone, and the errors are the law's.
    walked = located.positions[np.isfinite(located.positions[..., 0])]
    away = -np.expm1(-KDTree(walked).query(points)[0] / (dataset.spacing / 2))[:, None]
    noise = calibration.misses.noise + away * (calibration.plain.noise - calibration.misses.noise).clip(0)
    noise *= np.sqrt((share + (1 - share) / _AVERAGED) / values.get("sensors.independence", 1.0))
    places = np.column_stack([values["sensors.x"], values["sensors.y"]]) if "sensors.x" in values else dataset.places
    blur = dataset.spacing / 3  # A tracker's doubt spreads over the steep part next to a sensor.

    def slopes(at: Array, rows: np.ndarray, deviations: Array) -> Array:
        """(points, sensors, 2) standard deviations by which a reading changes per unit of x and y."""
        offsets = points[:, None] - at[:, :2]
        ranges = np.sqrt((offsets**2).sum(axis=2) + blur**2)
        loss = model.law.floor_loss * np.abs(floors[:, None] - model.floor[rows])
        signals = model.gain[rows] * np.exp(model.law.log_decay(ranges) - loss)
        means = signals + model.background[rows].clip(0)
        per_log = model.scale.slope(torch.from_numpy(signals), torch.from_numpy(means)).numpy()
        per_log = per_log * ~(model.scale.reading(means) < model.limit[rows])
        return offsets * (per_log * model.law.exponent / (ranges + model.law.offset) / ranges / deviations)[..., None]

    present = slopes(places[heard], heard, noise[:, heard])
    # Right at a sensor its slope has no direction, but its loudness holds the target on all sides.
    across = ((points[:, None] - places[heard, :2]) ** 2).sum(axis=2) + 1e-30
    all_round = ((present**2).sum(axis=2) / across * blur**2 * np.exp(-across / blur**2) / 2).sum(axis=1)
    information = np.einsum("psi,psj->pij", present, present) + all_round[:, None, None] * np.eye(2)
    bound = np.linalg.inv(information + np.diag(12 / area.size**2))
    squares = bound.trace(axis1=1, axis2=2)

    mounts = points[floors == 0][::_MOUNTS]  # The last row of the model is a usual sensor on the lowest floor.
    added = slopes(mounts, np.full(len(mounts), -1), np.median(noise[:, heard], axis=1, keepdims=True))
    pulled = added @ bound  # Sherman and Morrison's formula gives the bound with each.
    after = np.sqrt((squares[:, None] - (pulled**2).sum(axis=2) / (1 + (pulled * added).sum(axis=2))).clip(0)).mean(0)
    gain = float(1 - after.min() / np.sqrt(squares).mean())

    # The bound is widened as the tracker's ellipses are, and by how far a running mean lags behind a target.
    speed = Motion(Parameters(values), torch.device("cpu")).speed
    lag = 2 * (speed * max(values["sensors.smoothing"]) / 2) ** 2
    squares = squares * values.get("targets.ellipse_factor", 1.0) + lag
    errors, scale = np.full(len(roomy), np.nan), _MEDIAN
    if len(calibration.outcome):
        tried = KDTree(points).query(calibration.outcome.truth)[1]
        scale = np.median(calibration.outcome.distances) / np.median(np.sqrt(squares[tried]))
    errors[roomy] = scale * np.sqrt(squares)
    return Accuracy(cells, errors, mounts[after.argmin()], gain)
