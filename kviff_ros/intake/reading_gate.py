"""Leaving out readings that cannot be right, whatever the targets do."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from kviff_ros.core.area import Area
from kviff_ros.core.faults import Faults
from kviff_ros.core.readings import Array
from kviff_ros.core.scan import Scan
from kviff_ros.intake.extent import Extent
from kviff_ros.intake.registry import SensorRegistry
from kviff_ros.parameters.parameters import Parameters

_NOISE = 30.0  # standard deviations beyond what the law can give; the filter's tails deal with what is nearer


class ReadingGate:
    """Turns unusable readings into NaN and reports them."""

    def __init__(self, parameters: Parameters, registry: SensorRegistry, faults: Faults) -> None:
        self._parameters, self._registry, self._faults = parameters, registry, faults
        self._extent = Extent(parameters, registry.positions)

    @property
    def area(self) -> Area | None:
        return self._extent.area

    def clean(self, scan: Scan) -> Scan:
        scan = self._without(scan, ~np.isfinite(scan.values), "not a number", "is not a finite number")
        if self._parameters["state_model"]:
            return scan
        unplaced = np.isnan(scan.positions[:, :2]).any(axis=1) & ~np.isnan(scan.values)
        scan = self._without(scan, unplaced, "no position", "has no position: give a layout (sensors.file)")
        strays = self._extent.strays(scan.positions) & ~np.isnan(scan.values)
        scan = self._without(scan, strays, "position jump", "comes from far outside the area")
        low, high = self._possible(scan)
        wild = (scan.values < low) | (scan.values > high)
        return self._without(scan, wild, "wild reading", "is beyond what signal.* and sensors.* can give")

    def _without(self, scan: Scan, bad: NDArray[np.bool_], kind: str, reason: str) -> Scan:
        if not bad.any():
            return scan
        first = bad.argmax()
        message = f"the reading {scan.values[first]:g} of sensor {self._registry.ids[scan.rows[first]]} {reason}"
        self._faults.report(kind, message, int(bad.sum()))
        return replace(scan, values=np.where(bad, np.nan, scan.values))

    @np.errstate(all="ignore")
    def _possible(self, scan: Scan) -> tuple[Array, Array]:
        """Bounds on each reading: nothing within reach, and every target at full strength right below the sensor."""
        p, registry = self._parameters, self._registry
        targets = (p["targets.count"] or p["targets.max_count"]) * max(p["targets.strength"])
        nearest = np.abs(scan.positions[:, 2] - p["targets.height"]) + p["signal.offset"]
        emitted = 4 * targets * p["signal.amplitude"] * np.exp(4 * p["targets.strength_std"])
        least, noise = registry.background[scan.rows], registry.noise[scan.rows]
        most = least + registry.gain[scan.rows] * emitted / nearest ** p["signal.exponent"]
        if p["sensors.scale"] == "db":
            return 10 * np.log10(most) - 400, 10 * np.log10(most) + 6 * noise + 10 * bool(p["map.shape"])
        if p["sensors.scale"] == "counts":
            return np.zeros_like(most), most + _NOISE * np.sqrt(most + 1)
        return least - _NOISE * noise, most + _NOISE * noise
