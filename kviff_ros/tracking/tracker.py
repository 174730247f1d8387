"""Readings in, estimates out."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from kviff_ros.core import limits
from kviff_ros.core.errors import InputError
from kviff_ros.core.estimate import Estimate
from kviff_ros.core.faults import Faults
from kviff_ros.core.readings import Readings
from kviff_ros.core.scan import Scan
from kviff_ros.filters.updates.kernel import kernel_path
from kviff_ros.intake.gathering import Jump
from kviff_ros.io.formats.site import read_site
from kviff_ros.models.floor_plan import FloorPlan
from kviff_ros.parameters.parameters import DECLARATIONS, Parameters
from kviff_ros.tracking.device import is_device_failure
from kviff_ros.tracking.pipeline import Pipeline


@dataclass(frozen=True)
class Status:
    """Where the filter runs and why, which path its kernel sum takes, and the ids of the sensors in trouble."""

    device: str
    kernel: str
    silent: tuple[str, ...]
    faulty: tuple[str, ...]
    relearnt: tuple[str, ...]
    reason: str


class Tracker:
    """Tracks targets from readings. The output depends only on the parameters and the sequence of readings.

    Bad readings never raise: they are left out and counted in `faults`. One thread at a time may use a tracker.
    Making one sets the size of torch's thread pool, for the whole process, to `filter.threads`.

    Raises:
        InputError: The parameters cannot be used.
    """

    def __init__(self, parameters: Parameters, faults: Faults | None = None) -> None:
        self.parameters, self.faults = _checked(parameters), faults or Faults()
        torch.set_num_threads(parameters.filter.threads)
        self.site = read_site(parameters)
        self.floor = self.site.plans[0]
        self.keeps_stages = False
        self._undecided = parameters.targets.mode == "auto" and not parameters.state_model
        self._pipeline = Pipeline(parameters, parameters.targets.mode == "tagged", self.floor, self.faults)
        self._ready: list[Estimate] = []

    @property
    def tagged(self) -> bool:
        """Whether tags are tracked. Under `targets.mode` auto, that starts with the first readings that have any."""
        return self._pipeline.tagged

    @property
    def waiting(self) -> bool:
        """Whether `flush` has anything to give."""
        return self._pipeline.intake.waiting or bool(self._ready)

    def reset(self) -> None:
        """Start again, as if no reading had come. The floor plan and what has been learnt of the sensors stay."""
        self._pipeline.reset()
        self._ready = []

    def feed(self, readings: Readings) -> list[Estimate]:
        """Take in readings, and return an estimate for each window that they complete."""
        if self._pipeline.intake.absorbs(readings):
            return []
        if readings.tags is not None and not self._pipeline.tagged:
            self._meet_tags(readings)
        return self._used(self._pipeline.intake.feed(readings))

    def flush(self, quiet: bool = True) -> list[Estimate]:
        """Use the readings that are waiting. Once the input is `quiet`, a lone stamp far ahead is believed too."""
        return self._used(self._pipeline.intake.flush(quiet))

    def move_target(self, position: Any, covariance: Any) -> bool:
        """Move the nearest target to a (2,) position with a (2, 2) covariance. Returns whether it was done."""
        position, covariance = np.asarray(position, float), np.asarray(covariance, float)
        if not (np.abs(position) < 1e12).all() or not (np.abs(covariance) < 1e24).all():
            self.faults.report("bad pose", f"the pose {position} or its covariance is not finite; ignored")
            return False
        with torch.inference_mode():
            moved = self._pipeline.estimator.move_nearest(position, covariance)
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
            self._pipeline.retune(parameters)
        self.parameters = parameters

    def adopt(self, parameters: Parameters) -> None:
        """Go on under a new calibration, with the tracks and the floor plan kept. On InputError nothing has changed."""
        successor = Pipeline(_checked(parameters), self.tagged, self.floor, self.faults)
        self._ready = self.flush()
        successor.take_over(self._pipeline)
        self._pipeline, self.parameters = successor, parameters

    def set_floor(self, plan: FloorPlan) -> None:
        self._pipeline.set_floor(plan)
        self.floor = plan

    def learnt(self) -> dict[str, Any]:
        """The parameters that tracking has changed, to be put over `parameters`."""
        return self._pipeline.relearner.values(self.parameters)

    def status(self) -> Status:
        pipeline, monitor = self._pipeline, self._pipeline.intake.monitor
        kernel = "grid" if pipeline.batched else kernel_path(torch.device(pipeline.device))
        relearnt = pipeline.relearner.names()
        faulty = tuple(dict.fromkeys(monitor.faulty() + relearnt))
        return Status(pipeline.device, kernel, monitor.silent(), faulty, relearnt, pipeline.reason)

    def _meet_tags(self, readings: Readings) -> None:
        if not self._undecided:
            reason = "a state_model has no tags" if self.parameters.state_model else "targets.mode is summed"
            self.faults.report("ignored tags", f"the readings have tags, but {reason}", np.size(readings.values))
            return
        try:
            successor = Pipeline(self.parameters, True, self.floor, self.faults)
        except InputError as error:
            self.faults.report("ignored tags", str(error), np.size(readings.values))
            return
        self._ready = self.flush()
        self._pipeline = successor

    def _used(self, events: Iterable[Scan | Jump]) -> list[Estimate]:
        estimates, self._ready = self._ready, []
        for event in events:
            if isinstance(event, Jump):
                self._pipeline.jump(event)
            else:
                estimates.append(self._updated(event))
        return estimates

    def _updated(self, scan: Scan) -> Estimate:
        try:
            return self._pipeline.update(scan)
        except Exception as error:
            if self._pipeline.device == "cpu" or not is_device_failure(error):
                raise
            reason = f"{self._pipeline.device} failed: {str(error).strip().splitlines()[0]:.200}"
        self.faults.report("device failed", f"{reason}; going on with the tracks on the CPU")
        self._pipeline.fall_back(reason)
        return self._pipeline.update(scan)


def _checked(p: Parameters) -> Parameters:
    if p.sensors.file and not (p.sensors.x or p.sensors.ids):
        raise InputError("sensors.file has not been read in; get the parameters from load_parameters")
    if p.state_model and p.targets.mode == "tagged":
        raise InputError("targets.mode cannot be tagged with a state_model")
    width = (len(p.sensors.ids) or len(p.sensors.x)) + 5 * (p.targets.count or p.targets.max_count)
    if p.filter.particles * width > limits.ENSEMBLE_VALUES:
        most = limits.ENSEMBLE_VALUES // width
        raise InputError(f"filter.particles must be at most {most} with this many sensors and targets")
    return p
