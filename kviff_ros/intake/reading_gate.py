"""Leaving out readings that cannot be right, whatever the targets do."""

from dataclasses import replace
from typing import Any

import numpy as np

from kviff_ros.core.area import Area
from kviff_ros.core.faults import Faults
from kviff_ros.core.readings import Array, Mask
from kviff_ros.core.scan import Scan
from kviff_ros.intake.sensors.extent import Extent
from kviff_ros.intake.sensors.registry import SensorRegistry
from kviff_ros.models.sensor_model import SensorModel
from kviff_ros.parameters.parameters import Parameters

_USUAL = np.array([-32768, -9999, -1000, -999, -255, -200, -128, -127, 0, 100, 127, 255, 999, 9999], float)
_NEAR = 8.0  # dB
_RARE = 0.05  # Real readings near a filler, as a share of its own count: a few wild ones do not make it real.
_TAG_POWER = 1e4  # A tag may be this much stronger than the calibration's: 40 dB.


class Fillers:
    """The numbers that loggers write for "not heard".

    A usual filler counts as one while hardly any other reading comes near it. Only decibels have them.
    """

    def __init__(self, scale: str) -> None:
        self._applies = scale == "db"
        self.counts = np.zeros((2, len(_USUAL)))  # How often each has come, and how often a reading near it.

    def find(self, values: Array) -> Mask:
        """Which of these readings are fillers, by all that have been seen so far."""
        if not self._applies:
            return np.zeros(len(values), bool)
        gaps = np.abs(values - _USUAL[:, None])
        exact = gaps == 0
        itself, near = self.counts
        itself += np.count_nonzero(exact, axis=1)
        near += np.count_nonzero((gaps <= _NEAR) & ~exact, axis=1)
        return exact[near <= _RARE * itself].any(axis=0)


class ReadingGate:
    """Turns unusable readings into NaN and reports them."""

    def __init__(self, parameters: Parameters, registry: SensorRegistry, model: SensorModel, faults: Faults) -> None:
        self._has_law, self._registry, self._model, self._faults = not parameters.state_model, registry, model, faults
        targets = parameters.targets
        # Every target at once, each well above the strength given.
        self._loudest = (
            4 * (targets.count or targets.max_count) * max(targets.strength) * np.exp(4 * targets.strength_std)
        )
        self._extent, self._fillers = Extent(parameters, registry.positions), Fillers(model.scale.name)

    @property
    def area(self) -> Area | None:
        return self._extent.area

    def state(self) -> dict[str, Any]:
        return {"fillers": self._fillers.counts.copy(), **self._extent.state()}

    def restore(self, state: dict[str, Any]) -> None:
        self._fillers.counts[:] = state["fillers"]
        self._extent.restore(state)

    def clean(self, scan: Scan) -> Scan:
        scan = self._without(scan, ~np.isfinite(scan.values), "not a number", "is not a finite number")
        if not self._has_law:
            return scan
        scan = self._without(
            scan, self._fillers.find(scan.values), "filler", "stands apart from the real ones; taken as not heard"
        )
        unplaced = (np.isnan(scan.positions[:, 0]) | np.isnan(scan.positions[:, 1])) & ~np.isnan(scan.values)
        scan = self._without(scan, unplaced, "no position", "has no position: give a layout (sensors.file)")
        strays = self._extent.strays(scan.positions) & ~np.isnan(scan.values)
        scan = self._without(scan, strays, "position jump", "comes from far outside the area")
        loudest = self._loudest if scan.owners is None else max(self._loudest, _TAG_POWER)
        low, high = self._model.bounds(scan.rows, scan.positions, loudest)
        wild = (scan.values < low) | (scan.values > high)
        cause = self._likely_cause(scan.values[wild.argmax()], high[wild.argmax()]) if wild.any() else ""
        return self._without(scan, wild, "wild reading", "is beyond what signal.* and sensors.* can give" + cause)

    def _likely_cause(self, value: float, highest: float) -> str:
        if self._model.scale.name != "db":
            return "; if it is in decibels, calibrate with --scale db" if -150 < value < -10 else ""
        if 128 <= value < 256 and value - 256 < highest:
            return f"; it looks like {value - 256:g} dBm logged as an unsigned byte: subtract 256"
        if 0 < value < 128 and -value < highest:
            return f"; it looks like {-value:g} dBm logged without its minus sign: negate the values"
        return ""

    def _without(self, scan: Scan, bad: Mask, kind: str, reason: str) -> Scan:
        if not bad.any():
            return scan
        first = bad.argmax()
        message = f"the reading {scan.values[first]:g} of sensor {self._registry.ids[scan.rows[first]]} {reason}"
        self._faults.report(kind, message, int(bad.sum()))
        return replace(scan, values=np.where(bad, np.nan, scan.values))
