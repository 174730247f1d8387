"""What error to expect at each place, and where one more sensor would lower it most.

The pattern is the Cramér-Rao bound of the signal law. Its level is that of the tracker on held-out stretches, where a
truth allows that.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from kviff_ros.calibration.fitting import residuals
from kviff_ros.calibration.locating.grid import Cells
from kviff_ros.calibration.result import Calibration
from kviff_ros.core.area import Area
from kviff_ros.core.readings import Array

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
        while len(found) < most and left.any():
            found.append((self.cells.centres[left.argmax()], float(left.max())))
            left[np.hypot(*(self.cells.centres - found[-1][0]).T) < self.cells.area.diagonal / 4] = 0
        return found


def accuracy_of(calibration: Calibration) -> Accuracy:
    values, fit, dataset = calibration.values, calibration.fit, calibration.fit.dataset
    cells = Cells(Area(*np.reshape(values["area"], (2, 2))), _CELLS, calibration.plan)
    roomy, heard = cells.room >= cells.room.max() / 2, np.flatnonzero([len(rows) for rows in dataset.rows])
    points, law = cells.centres[roomy], fit.whole.law
    share = (values.get("sensors.fading") or [0.0])[0]
    # Away from where it was measured the map is gone, and the errors are the law's.
    away = -np.expm1(-KDTree(dataset.walk).query(points)[0] / (dataset.spacing / 2))[:, None]
    noise = (fit.noise + away * (calibration.plain.noise - fit.noise).clip(0)) * np.sqrt(
        share + (1 - share) / _AVERAGED
    )

    def slopes(places: Array, levels: Array, backgrounds: Array, deviations: Array) -> Array:
        """(points, sensors, 2) standard deviations by which a reading changes per unit of x and y."""
        offsets = points[:, None] - places[:, :2]
        # A tracker's doubt spreads over the steep part next to a sensor.
        ranges = np.sqrt((offsets**2).sum(axis=2) + (places[:, 2] - law.height) ** 2 + (dataset.spacing / 4) ** 2)
        signals = replace(law, levels=levels + law.log_strengths.mean()).at(ranges)
        per_log = {
            "db": residuals.DB * signals / (signals + backgrounds.clip(0)),
            "counts": signals / np.sqrt(signals + backgrounds.clip(0)),
            "linear": signals,
        }[dataset.scale]
        return offsets * (per_log * law.exponent / (ranges + law.offset) / ranges / deviations)[..., None]

    present = slopes(dataset.places[heard], law.levels[heard], law.backgrounds[heard], noise[:, heard])
    information = np.einsum("psi,psj->pij", present, present) + np.diag(12 / cells.area.size**2)
    bound = np.linalg.inv(information)
    squares = bound.trace(axis1=1, axis2=2)

    mounts = np.column_stack([points, np.full(len(points), np.median(dataset.places[heard, 2]))])[::_MOUNTS]
    level, background = (np.median(column[heard], keepdims=True) for column in (law.levels, law.backgrounds))
    added = slopes(mounts, level, background, np.median(noise[:, heard], axis=1, keepdims=True))
    pulled = added @ bound  # Sherman and Morrison's formula gives the bound with each.
    after = np.sqrt((squares[:, None] - (pulled**2).sum(axis=2) / (1 + (pulled * added).sum(axis=2))).clip(0)).mean(0)

    errors, scale = np.full(len(roomy), np.nan), _MEDIAN
    if calibration.outcome.updates:
        tried = KDTree(points).query(np.concatenate([truth for _, _, truth in calibration.outcome.updates]))[1]
        scale = np.median(calibration.outcome.distances) / np.median(np.sqrt(squares[tried]))
    errors[roomy] = scale * np.sqrt(squares)
    return Accuracy(cells, errors, mounts[after.argmin(), :2], float(1 - after.min() / np.sqrt(squares).mean()))
