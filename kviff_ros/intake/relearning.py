"""Noticing a sensor that has been swapped, covered or moved, and learning it anew while tracking."""

from typing import Any

import numpy as np

from kviff_ros.core import limits
from kviff_ros.core.estimate import Estimate
from kviff_ros.core.faults import Faults
from kviff_ros.core.readings import Array
from kviff_ros.core.scan import Scan
from kviff_ros.intake.registry import SensorRegistry
from kviff_ros.models.measurement import MeasurementModel
from kviff_ros.models.signal_law import DB
from kviff_ros.parameters.parameters import Parameters

_ALLOWED = 0.7  # Standard deviations by which a healthy sensor is off for a while, along one route.
_ALARM = 4.0  # The sum of independent residuals beyond that, which names a sensor.
_CLIPPED = 3.0  # standard deviations that one reading counts for
_MEMORY = 100.0  # independent readings behind a gain that is being learnt
_FEWEST_SENSORS = 4  # With fewer, another place and power explain any one sensor's change.
_SAMPLES = 256  # readings from which a sensor's place is judged
_PER_UPDATE = 8  # of them, so that they cover many updates
_MOVED = 0.25  # The share of the residuals' variance that another place must explain.


class Relearner:
    """Changes the model's `gain` and `shift`, for named sensors alone: a healthy network's cannot drift."""

    def __init__(self, registry: SensorRegistry, model: MeasurementModel, faults: Faults) -> None:
        self._registry, self._model, self._faults = registry, model, faults
        self._calibrated = model.gain.copy()
        self._sums, self._spans = np.zeros((2, 2, limits.SENSORS))  # Page's CUSUM, for too loud and for too quiet.
        self._learning = np.zeros(limits.SENSORS)  # The readings behind a new gain; 0 for a sensor left alone.
        self._heard = np.zeros(limits.SENSORS, bool)
        self._samples: dict[int, list[Array]] = {}

    def names(self) -> tuple[str, ...]:
        return tuple(
            self._registry.ids[row] for row in np.flatnonzero((self._learning > 0) | self._model.shift.any(axis=1))
        )

    def values(self, parameters: Parameters) -> dict[str, Any]:
        """What has been learnt of the declared sensors, as parameters."""
        count, values = self._registry.declared, {}
        if self._learning[:count].any():
            values["sensors.gain"] = (self._model.gain[:count] / parameters.signal.amplitude).tolist()
        if self._model.shift[:count].any() and parameters.sensors.x:
            places = self._registry.positions[:count, :2] + self._model.shift[:count]
            values["sensors.x"], values["sensors.y"] = places.T.tolist()
        return values

    def observe(self, scan: Scan, estimate: Estimate) -> bool:
        """Take in an update's residuals. Returns whether a sensor has just been named."""
        self._heard[scan.rows] = True
        count = len(self._registry.ids)
        if self._heard.sum() < _FEWEST_SENSORS:
            return False
        novelty = np.ones(len(scan.rows)) if estimate.novelty is None else estimate.novelty
        above, slopes = -estimate.surprise.clip(-_CLIPPED, _CLIPPED), self._model.sensitivity(scan.rows, scan.values)
        total = np.bincount(scan.rows, novelty, count)
        mean, slope = (np.bincount(scan.rows, novelty * part, count) / (total + 1e-12) for part in (above, slopes))
        weight, slope = total.clip(max=4.0), slope.clip(0.3)  # Many tags in one update share some of their errors.

        learning, sums, spans = self._learning[:count], self._sums[:, :count], self._spans[:, :count]
        sums[:] = (sums + weight * (np.stack([mean, -mean]) - _ALLOWED)).clip(0)
        spans[:] = (spans + weight) * (sums > 0)
        learning[:] = np.where(learning > 0, np.minimum(learning + weight, _MEMORY), 0.0)
        step = np.where(learning > 0, mean * weight / (learning + 1e-12), 0.0)
        named = np.flatnonzero(sums.max(axis=0) > _ALARM)
        for row in named:
            side = int(sums[:, row].argmax())
            step[row] = (1 - 2 * side) * (sums[side, row] / spans[side, row] + _ALLOWED)
            learning[row], sums[:, row] = _ALARM, 0.0
        self._model.gain[:count] *= np.exp(step / slope)
        self._model.gain[:count] = self._model.gain[:count].clip(
            self._calibrated[:count] * 1e-4, self._calibrated[:count] * 1e4
        )
        change = DB * np.log(self._model.gain[:count] / self._calibrated[:count])
        for row in named:
            name, way = self._registry.ids[row], "more" if change[row] > 0 else "less"
            message = f"sensor {name} hears about {abs(change[row]):.0f} dB {way} than calibrated; relearning it"
            self._faults.report("sensor changed", message)
        # One that has come back to its calibration is healthy again.
        back = np.flatnonzero(
            (learning > _MEMORY / 4)
            & (np.abs(change / DB * slope) < _ALLOWED / 2)
            & (total > 0)
            & ~self._model.shift[:count].any(axis=1)
        )
        self._model.gain[back], learning[back] = self._calibrated[back], 0.0
        return bool(len(named))
