"""Noticing a sensor that has been swapped, covered or moved, and learning it anew while tracking."""

from typing import Any

import numpy as np

from kviff_ros.core import limits
from kviff_ros.core.estimate import Estimate
from kviff_ros.core.faults import Faults
from kviff_ros.core.readings import Array
from kviff_ros.core.scan import Scan
from kviff_ros.intake.sensors.registry import SensorRegistry
from kviff_ros.intake.sensors.resiting import Resiter
from kviff_ros.models.measurement import MeasurementModel
from kviff_ros.models.signal_law import DB
from kviff_ros.parameters.parameters import Parameters

_ALLOWED = 0.8  # Standard deviations by which a healthy sensor is off for a while, along one route.
_ALARM = 5.5  # The sum of independent residuals beyond that, which names a sensor.
_CLIPPED = 3.0  # standard deviations that one reading counts for
_MEMORY = 100.0  # independent readings behind a gain that is being learnt
_REACH = 1e4  # A gain stays within 40 dB of the calibrated one.
_FEWEST_SENSORS = 4  # With fewer, another place and power explain any one sensor's change.


class Relearner:
    """Changes the model's `gain` and `shift`, for named sensors alone: those of a healthy network cannot drift."""

    def __init__(self, registry: SensorRegistry, model: MeasurementModel, faults: Faults) -> None:
        self._registry, self._model, self._faults = registry, model, faults
        self._calibrated, self._resiter = model.gain.copy(), Resiter(model)
        self._sums, self._spans = np.zeros((2, 2, limits.SENSORS))  # Page's CUSUM, for too loud and for too quiet.
        self._learning = np.zeros(limits.SENSORS)  # The readings behind a new gain; 0 for a sensor left alone.
        self._heard = np.zeros(limits.SENSORS, bool)

    def names(self) -> tuple[str, ...]:
        return tuple(self._registry.ids[row] for row in np.flatnonzero(self._learning))

    def values(self, parameters: Parameters) -> dict[str, Any]:
        """What has been learnt of the declared sensors, as parameters."""
        count, values = self._registry.declared, {}
        if self._learning[:count].any():
            values["sensors.gain"] = (self._model.gain[:count] / parameters.signal.amplitude).tolist()
        if self._model.shift[:count].any() and parameters.sensors.x:
            places = self._registry.positions[:count, :2] + self._model.shift[:count]
            values["sensors.x"], values["sensors.y"] = places.T.tolist()
        return values

    def observe(self, scan: Scan, estimate: Estimate) -> None:
        """Take in an update's residuals."""
        self._heard[scan.rows] = True
        count = len(self._registry.ids)
        if np.count_nonzero(self._heard) < _FEWEST_SENSORS or not len(estimate.table):
            return
        novelty = np.ones(len(scan.rows)) if estimate.novelty is None else estimate.novelty
        above, slopes = -estimate.surprise.clip(-_CLIPPED, _CLIPPED), self._model.sensitivity(scan.rows, scan.values)
        total = np.bincount(scan.rows, novelty, count)
        mean, slope = (np.bincount(scan.rows, novelty * part, count) / (total + 1e-12) for part in (above, slopes))
        weight = np.zeros(count)
        np.maximum.at(weight, scan.rows, novelty)  # Tags that travel together share their errors, so they count as one.
        self._follow_gains(mean, weight, slope.clip(0.3))
        if estimate.sources is not None:
            for row, shift, log_gain in self._resiter.observe(scan, estimate.sources, above, slopes, novelty):
                self._model.shift[row] += shift
                self._model.gain[row] *= np.exp(log_gain)
                self._learning[row], (x, y) = max(self._learning[row], _ALARM), self._model.shift[row]
                message = f"sensor {self._registry.ids[row]} hears as if it had been moved by ({x:.2g}, {y:.2g})"
                self._faults.report("sensor moved", f"{message}; relearning it")

    def _follow_gains(self, mean: Array, weight: Array, slope: Array) -> None:
        """Each sensor's mean residual in one update, the independent readings behind it, and its sensitivity."""
        count = len(mean)
        gain, calibrated, learning = self._model.gain[:count], self._calibrated[:count], self._learning[:count]
        sums, spans = self._sums[:, :count], self._spans[:, :count]
        sums[:] = (sums + weight * (np.stack([mean, -mean]) - _ALLOWED)).clip(0)
        spans[:] = (spans + weight) * (sums > 0)
        named = np.flatnonzero(sums.max(axis=0) > _ALARM)
        if not (len(named) or learning.any()):
            return
        # Counting half forgets the first residuals, part of which the tags' powers and places had taken up.
        learning[:] = np.where(learning > 0, np.minimum(learning + weight / 2, _MEMORY), 0.0)
        step = np.where(learning > 0, mean * weight / (learning + 1e-12), 0.0)
        side = sums[:, named].argmax(axis=0)
        step[named] = (1 - 2 * side) * (sums[side, named] / spans[side, named] + _ALLOWED)
        learning[named], sums[:, named] = _ALARM, 0.0
        gain[:] = (gain * np.exp(step / slope)).clip(calibrated / _REACH, calibrated * _REACH)
        self._resiter.regained(step / slope)
        change = np.log(gain / calibrated)
        for row in named:
            how = f"{abs(DB * change[row]):.0f} dB {'more' if change[row] > 0 else 'less'}"
            message = f"sensor {self._registry.ids[row]} hears about {how} than calibrated; relearning it"
            self._faults.report("sensor changed", message)
        # One that has come back to its calibration is healthy again.
        back = (learning > _MEMORY / 8) & (np.abs(change * slope) < _ALLOWED) & (weight > 0)
        back &= ~self._model.shift[:count].any(axis=1)
        gain[back], learning[back] = calibrated[back], 0.0
