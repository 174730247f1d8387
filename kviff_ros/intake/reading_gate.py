"""Leaving out readings that cannot be right, whatever the targets do."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from kviff_ros.core.area import Area
from kviff_ros.core.faults import Faults
from kviff_ros.core.scan import Scan
from kviff_ros.intake.extent import Extent
from kviff_ros.intake.registry import SensorRegistry
from kviff_ros.models.measurement import MeasurementModel
from kviff_ros.parameters.parameters import Parameters


class ReadingGate:
    """Turns unusable readings into NaN and reports them."""

    def __init__(
        self, parameters: Parameters, registry: SensorRegistry, model: MeasurementModel, faults: Faults
    ) -> None:
        self._parameters, self._registry, self._faults = parameters, registry, faults
        targets, self._model = parameters.targets, model
        # Every target at once, each well above the strength given.
        self._loudest = (
            4 * (targets.count or targets.max_count) * max(targets.strength) * np.exp(4 * targets.strength_std)
        )
        self._extent = Extent(parameters, registry.positions)

    @property
    def area(self) -> Area | None:
        return self._extent.area

    def clean(self, scan: Scan) -> Scan:
        scan = self._without(scan, ~np.isfinite(scan.values), "not a number", "is not a finite number")
        if self._parameters.state_model:
            return scan
        unplaced = np.isnan(scan.positions[:, :2]).any(axis=1) & ~np.isnan(scan.values)
        scan = self._without(scan, unplaced, "no position", "has no position: give a layout (sensors.file)")
        strays = self._extent.strays(scan.positions) & ~np.isnan(scan.values)
        scan = self._without(scan, strays, "position jump", "comes from far outside the area")
        low, high = self._model.bounds(scan.rows, scan.positions, self._loudest)
        wild = (scan.values < low) | (scan.values > high)
        return self._without(scan, wild, "wild reading", "is beyond what signal.* and sensors.* can give")

    def _without(self, scan: Scan, bad: NDArray[np.bool_], kind: str, reason: str) -> Scan:
        if not bad.any():
            return scan
        first = bad.argmax()
        message = f"the reading {scan.values[first]:g} of sensor {self._registry.ids[scan.rows[first]]} {reason}"
        self._faults.report(kind, message, int(bad.sum()))
        return replace(scan, values=np.where(bad, np.nan, scan.values))
