"""Readings in, estimates out."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from kviff_ros.core import limits
from kviff_ros.core.errors import InputError
from kviff_ros.core.estimate import Estimate
from kviff_ros.core.faults import Faults
from kviff_ros.core.readings import Readings
from kviff_ros.filters.updates.kernel import kernel_path
from kviff_ros.intake.monitor import SensorMonitor
from kviff_ros.intake.reading_gate import ReadingGate
from kviff_ros.intake.registry import SensorRegistry
from kviff_ros.intake.timestamp_gate import Stamped, TimestampGate
from kviff_ros.intake.window import Window
from kviff_ros.models.measurement import MeasurementModel
from kviff_ros.parameters.parameters import DECLARATIONS, Parameters
from kviff_ros.tracking.estimator import Estimator, settings_of
from kviff_ros.tracking.state_space import StateSpaceEstimator
from kviff_ros.tracking.summed.estimator import SummedEstimator


@dataclass(frozen=True)
class Status:
    """Where the filter runs, which path its kernel sum takes, and the ids of the sensors in trouble."""

    device: str
    kernel: str
    silent: tuple[str, ...]
    faulty: tuple[str, ...]


class Tracker:
    """Tracks targets from readings. The output depends only on the parameters and the sequence of readings.

    Bad readings never raise: they are left out and counted in `faults`. One thread at a time may use a tracker.
    Making one sets the size of torch's thread pool, for the whole process, to `filter.threads`.

    Raises:
        InputError: The parameters cannot be used.
    """

    def __init__(self, parameters: Parameters, faults: Faults | None = None) -> None:
        if parameters.sensors.file and not (parameters.sensors.x or parameters.sensors.ids):
            raise InputError("sensors.file has not been read in; get the parameters from load_parameters")
        self.parameters, self.faults = parameters, faults or Faults()
        self.registry = SensorRegistry(parameters, self.faults)
        _check_size(parameters, self.registry.declared)
        torch.set_num_threads(parameters.filter.threads)
        self._model = MeasurementModel(parameters)
        self._start(first_id=0)

    def reset(self) -> None:
        """Start again, as if no reading had come."""
        self._start(self._estimator.next_id)

    def _start(self, first_id: int) -> None:
        p = self.parameters
        self._timestamp_gate = TimestampGate(max(0.5, 2 * p.sensors.window, 3 * p.motion.period), self.faults)
        self._reading_gate = ReadingGate(p, self.registry, self._model, self.faults)
        self._restart(first_id)

    def feed(self, readings: Readings) -> list[Estimate]:
        """Take in readings, and return an estimate for each window that they complete."""
        scan = self.registry.match(readings)
        if scan is None:
            return []
        return [estimate for stamped in self._timestamp_gate.admit(scan) for estimate in self._gather(stamped)]

    def flush(self) -> list[Estimate]:
        """No more readings are coming for now: use those that are waiting."""
        released = [estimate for stamped in self._timestamp_gate.release() for estimate in self._gather(stamped)]
        return released + self._close()

    @property
    def waiting(self) -> bool:
        """Whether `flush` has readings to use."""
        return bool(self._window) or self._timestamp_gate.waiting

    def move_target(self, position: Any, covariance: Any) -> bool:
        """Move the nearest target to a (2,) position with a (2, 2) covariance. Returns whether it was done."""
        position, covariance = np.asarray(position, float), np.asarray(covariance, float)
        if not (np.abs(position) < 1e12).all() or not (np.abs(covariance) < 1e24).all():
            self.faults.report("bad pose", f"the pose {position} or its covariance is not finite; ignored")
            return False
        with torch.inference_mode():
            moved = self._estimator.move_nearest(position, covariance)
        if not moved:
            self.faults.report("bad pose", "there is no target to move; ignored")
        return moved

    def retune(self, changes: Mapping[str, Any]) -> None:
        """Change noise parameters while running. On InputError nothing has changed."""
        parameters = self.parameters.updated(changes)
        for name in changes:
            if parameters[name] != self.parameters[name] and not DECLARATIONS[name].live:
                raise InputError(f"{name} can only be set at the start")
        if parameters != self.parameters:
            self._estimator.retune(parameters)
            self._model.retune(parameters)
        self.parameters = parameters

    def status(self) -> Status:
        device = settings_of(self.parameters).torch_device()
        return Status(str(device), kernel_path(device), self._monitor.silent(), self._monitor.faulty())

    @torch.inference_mode()
    def _restart(self, first_id: int) -> None:
        p = self.parameters
        self._window = Window(p.sensors.window)
        self._monitor = SensorMonitor(self.registry, p.sensors.timeout, self.faults)
        self._time: float | None = None
        self._estimator: Estimator = (
            StateSpaceEstimator(p, settings_of(p), self.registry.declared)
            if p.state_model
            else SummedEstimator(p, settings_of(p), self._model, self.faults, first_id)
        )

    def _gather(self, stamped: Stamped) -> list[Estimate]:
        scan, jumped = stamped.scan, stamped.restart or stamped.rewound
        estimates = self._close() if jumped or self._window.ends_before(scan.time) else []
        if stamped.restart:
            self._restart(self._estimator.next_id)
        elif stamped.rewound:
            self._time = scan.time - self.parameters.motion.period
        scan = self._reading_gate.clean(scan)
        self._monitor.hear(scan)
        self._window.add(scan)
        return estimates + self._close() if self._window.holds(self._monitor.expected()) else estimates

    @torch.inference_mode()
    def _close(self) -> list[Estimate]:
        if not self._window:
            return []
        scan = self._monitor.without_stuck(self._window.close())
        if not len(scan.rows):
            return []
        ids = [self.registry.ids[row] for row in scan.rows]
        # In order of id, so that the order of the layout or of a message changes nothing.
        scan = scan.only(np.array(sorted(range(len(ids)), key=ids.__getitem__)))
        dt = self.parameters.motion.period if self._time is None else max(scan.time - self._time, 0.0)
        self._time = scan.time if self._time is None else max(self._time, scan.time)
        estimate = self._estimator.update(scan, dt, self._reading_gate.area)
        self._monitor.judge(scan, estimate.surprise)
        return [
            replace(estimate, sensor_ids=tuple(sorted(ids)), sensor_positions=scan.positions, sensor_values=scan.values)
        ]


def _check_size(p: Parameters, sensors: int) -> None:
    width = sensors + 5 * (p.targets.count or p.targets.max_count)
    if p.filter.particles * width > limits.ENSEMBLE_VALUES:
        most = limits.ENSEMBLE_VALUES // width
        raise InputError(f"filter.particles must be at most {most} with this many sensors and targets")
