"""Readings in, estimates out."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from kviff_ros.core import limits
from kviff_ros.core.errors import InputError
from kviff_ros.core.estimate import Estimate
from kviff_ros.core.faults import Faults
from kviff_ros.core.readings import Readings
from kviff_ros.filters.settings import Settings
from kviff_ros.filters.updates.kernel import kernel_path
from kviff_ros.intake.monitor import SensorMonitor
from kviff_ros.intake.reading_gate import ReadingGate
from kviff_ros.intake.registry import SensorRegistry
from kviff_ros.intake.timestamp_gate import Stamped, TimestampGate
from kviff_ros.intake.window import Window
from kviff_ros.parameters.parameters import DECLARATIONS, Parameters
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
        if parameters["sensors.file"] and not (parameters["sensors.x"] or parameters["sensors.ids"]):
            raise InputError("sensors.file has not been read in; get the parameters from load_parameters")
        self.parameters, self.faults = parameters, faults or Faults()
        self.registry = SensorRegistry(parameters, self.faults)
        _check_size(parameters, self.registry.declared)
        torch.set_num_threads(parameters["filter.threads"])
        self._estimator: SummedEstimator | StateSpaceEstimator | None = None
        self.reset()

    def reset(self) -> None:
        """Start again, as if no reading had come."""
        p = self.parameters
        self._timestamp_gate = TimestampGate(max(0.5, 2 * p["sensors.window"], 3 * p["motion.period"]), self.faults)
        self._reading_gate = ReadingGate(p, self.registry, self.faults)
        self._restart()

    def feed(self, readings: Readings) -> list[Estimate]:
        """Take in readings, and return an estimate for each window that they complete."""
        frame = self.registry.match(readings)
        if frame is None:
            return []
        return [estimate for stamped in self._timestamp_gate.admit(frame) for estimate in self._gather(stamped)]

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
        if not isinstance(self._estimator, SummedEstimator) or not self._estimator.tracks.ids:
            self.faults.report("bad pose", "there is no target to move; ignored")
            return False
        with torch.inference_mode():
            self._estimator.tracks.move_nearest(position, covariance)
        return True

    def retune(self, changes: Mapping[str, Any]) -> None:
        """Change noise parameters while running. On InputError nothing has changed."""
        parameters = self.parameters.updated(changes)
        for name in changes:
            if parameters[name] != self.parameters[name] and not DECLARATIONS[name].live:
                raise InputError(f"{name} can only be set at the start")
        if isinstance(self._estimator, SummedEstimator):
            self._estimator.tune(parameters, _settings(parameters))
        elif parameters != self.parameters:
            raise InputError("the noise of a state_model is the model's own, and cannot be changed while running")
        self.registry.tune(parameters)
        self.parameters = parameters

    def status(self) -> Status:
        device = _settings(self.parameters).torch_device()
        return Status(str(device), kernel_path(device), self._monitor.silent(), self._monitor.faulty())

    @torch.inference_mode()
    def _restart(self) -> None:
        p = self.parameters
        self._window = Window(p["sensors.window"])
        self._monitor = SensorMonitor(self.registry, p["sensors.timeout"], self.faults)
        self._time: float | None = None
        if p["state_model"]:
            self._estimator = StateSpaceEstimator(p, _settings(p), self.registry.declared)
        else:
            # Targets that come and go get fresh ids after a restart too: one output may hold both runs.
            used = (
                self._estimator.tracks.ids_used
                if isinstance(self._estimator, SummedEstimator) and not p["targets.count"]
                else 0
            )
            self._estimator = SummedEstimator(p, _settings(p), self.registry, self.faults, first_id=used)

    def _gather(self, stamped: Stamped) -> list[Estimate]:
        frame, jumped = stamped.frame, stamped.restart or stamped.rewound
        estimates = self._close() if jumped or self._window.ends_before(frame.time) else []
        if stamped.restart:
            self._restart()
        elif stamped.rewound:
            self._time = frame.time - self.parameters["motion.period"]
        frame = self._reading_gate.clean(frame)
        self._monitor.hear(frame)
        self._window.add(frame)
        return estimates + self._close() if self._window.holds(self._monitor.expected()) else estimates

    @torch.inference_mode()
    def _close(self) -> list[Estimate]:
        if not self._window:
            return []
        frame = self._monitor.without_stuck(self._window.close())
        if not len(frame.rows):
            return []
        ids = [self.registry.ids[row] for row in frame.rows]
        # In order of id, so that the order of the layout or of a message changes nothing.
        frame = frame.only(np.array(sorted(range(len(ids)), key=ids.__getitem__)))
        dt = self.parameters["motion.period"] if self._time is None else max(frame.time - self._time, 0.0)
        self._time = frame.time if self._time is None else max(self._time, frame.time)
        assert self._estimator is not None
        summary = self._estimator.update(frame, dt, self._reading_gate.area)
        self._monitor.judge(frame, summary.surprise)
        found = (summary.targets, summary.state, summary.ess, summary.fit, summary.searching)
        return [Estimate(frame.time, *found, tuple(sorted(ids)), frame.positions, frame.values, summary.particles)]


def _settings(p: Parameters) -> Settings:
    names = ("method", "particles", "seed", "device", "flow_steps", "restarts", "learn_drift")
    paper = ("initialiser", "step_size", "steps", "bandwidth")
    chosen = {name: p[f"filter.{name}"] for name in names} | {name: p[f"filter.paper.{name}"] for name in paper}
    try:
        return Settings(**chosen, tails=p["sensors.tails"], dof=p["sensors.dof"])
    except ValueError as error:
        raise InputError(f"filter.{error}") from error


def _check_size(p: Parameters, sensors: int) -> None:
    width = sensors + 5 * (p["targets.count"] or p["targets.max_count"])
    if p["filter.particles"] * width > limits.ENSEMBLE_VALUES:
        most = limits.ENSEMBLE_VALUES // width
        raise InputError(f"filter.particles must be at most {most} with this many sensors and targets")
