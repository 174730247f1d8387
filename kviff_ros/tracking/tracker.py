"""Readings in, estimates out."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from kviff_ros.filters.kernel import kernel_path
from kviff_ros.filters.settings import Settings
from kviff_ros.tracking import limits
from kviff_ros.tracking.errors import InputError
from kviff_ros.tracking.estimate import Estimate
from kviff_ros.tracking.faults import Faults
from kviff_ros.tracking.health import Health
from kviff_ros.tracking.layout import Layout
from kviff_ros.tracking.parameters import DECLARATIONS, Parameters
from kviff_ros.tracking.readings import Readings
from kviff_ros.tracking.screening import Screen
from kviff_ros.tracking.stamps import Stamped, Stamps
from kviff_ros.tracking.states import States
from kviff_ros.tracking.targets import Targets
from kviff_ros.tracking.window import Window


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
        self.layout = Layout(parameters, self.faults)
        _check_size(parameters, self.layout.declared)
        torch.set_num_threads(parameters["filter.threads"])
        self._follower: Targets | States | None = None
        self.reset()

    def reset(self) -> None:
        """Start again, as if no reading had come."""
        p = self.parameters
        self._stamps = Stamps(max(0.5, 2 * p["sensors.window"], 3 * p["motion.period"]), self.faults)
        self._screen = Screen(p, self.layout, self.faults)
        self._restart()

    def feed(self, readings: Readings) -> list[Estimate]:
        """Take in readings, and return an estimate for each window that they complete."""
        frame = self.layout.match(readings)
        if frame is None:
            return []
        return [estimate for stamped in self._stamps.admit(frame) for estimate in self._gather(stamped)]

    def flush(self) -> list[Estimate]:
        """No more readings are coming for now: use those that are waiting."""
        released = [estimate for stamped in self._stamps.release() for estimate in self._gather(stamped)]
        return released + self._close()

    @property
    def waiting(self) -> bool:
        """Whether `flush` has readings to use."""
        return bool(self._window) or self._stamps.waiting

    def move_target(self, position: Any, covariance: Any) -> bool:
        """Move the nearest target to a (2,) position with a (2, 2) covariance. Returns whether it was done."""
        position, covariance = np.asarray(position, float), np.asarray(covariance, float)
        if not (np.abs(position) < 1e12).all() or not (np.abs(covariance) < 1e24).all():
            self.faults.report("bad pose", f"the pose {position} or its covariance is not finite; ignored")
            return False
        if not isinstance(self._follower, Targets) or not self._follower.population.ids:
            self.faults.report("bad pose", "there is no target to move; ignored")
            return False
        with torch.inference_mode():
            self._follower.population.move_nearest(position, covariance)
        return True

    def retune(self, changes: Mapping[str, Any]) -> None:
        """Change noise parameters while running. On InputError nothing has changed."""
        parameters = self.parameters.updated(changes)
        for name in changes:
            if parameters[name] != self.parameters[name] and not DECLARATIONS[name].live:
                raise InputError(f"{name} can only be set at the start")
        if isinstance(self._follower, Targets):
            self._follower.tune(parameters, _settings(parameters))
        elif parameters != self.parameters:
            raise InputError("the noise of a state_model is the model's own, and cannot be changed while running")
        self.layout.tune(parameters)
        self.parameters = parameters

    def status(self) -> Status:
        device = _settings(self.parameters).torch_device()
        return Status(str(device), kernel_path(device), self._health.silent(), self._health.faulty())

    @torch.inference_mode()
    def _restart(self) -> None:
        p = self.parameters
        self._window = Window(p["sensors.window"])
        self._health = Health(self.layout, p["sensors.timeout"], self.faults)
        self._time: float | None = None
        if p["state_model"]:
            self._follower = States(p, _settings(p), self.layout.declared)
        else:
            # Targets that come and go get fresh ids after a restart too: one output may hold both runs.
            used = (
                self._follower.population.ids_used
                if isinstance(self._follower, Targets) and not p["targets.count"]
                else 0
            )
            self._follower = Targets(p, _settings(p), self.layout, self.faults, first_id=used)

    def _gather(self, stamped: Stamped) -> list[Estimate]:
        frame, jumped = stamped.frame, stamped.restart or stamped.rewound
        estimates = self._close() if jumped or self._window.ends_before(frame.time) else []
        if stamped.restart:
            self._restart()
        elif stamped.rewound:
            self._time = frame.time - self.parameters["motion.period"]
        frame = self._screen.clean(frame)
        self._health.hear(frame)
        self._window.add(frame)
        return estimates + self._close() if self._window.holds(self._health.expected()) else estimates

    @torch.inference_mode()
    def _close(self) -> list[Estimate]:
        if not self._window:
            return []
        frame = self._health.without_stuck(self._window.close())
        if not len(frame.rows):
            return []
        ids = [self.layout.ids[row] for row in frame.rows]
        # In order of id, so that the order of the layout or of a message changes nothing.
        frame = frame.only(np.array(sorted(range(len(ids)), key=ids.__getitem__)))
        dt = self.parameters["motion.period"] if self._time is None else max(frame.time - self._time, 0.0)
        self._time = frame.time if self._time is None else max(self._time, frame.time)
        assert self._follower is not None
        belief = self._follower.update(frame, dt, self._screen.area)
        self._health.judge(frame, belief.surprise)
        found = (belief.targets, belief.state, belief.ess, belief.fit, belief.searching)
        return [Estimate(frame.time, *found, tuple(sorted(ids)), frame.positions, frame.values, belief.particles)]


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
