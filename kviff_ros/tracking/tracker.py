"""Readings in, estimates out."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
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
from kviff_ros.intake.timestamp_gate import Jump
from kviff_ros.io.formats.site import read_site
from kviff_ros.models.floor_plan import FloorPlan
from kviff_ros.parameters.parameters import DECLARATIONS, Parameters
from kviff_ros.tracking.device import choose_device
from kviff_ros.tracking.pipeline import Pipeline

STATE_VERSION = 1  # It goes up when a part of the state changes its meaning, and `restore` then converts older ones.


@dataclass(frozen=True)
class Status:
    """Where the filter runs and why, which path its kernel sum takes, and the ids of the sensors in trouble.

    `estimator` is "tags", "summed" or "state_model".
    """

    device: str
    kernel: str
    silent: tuple[str, ...]
    faulty: tuple[str, ...]
    relearnt: tuple[str, ...]
    reason: str
    estimator: str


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
        self.site = read_site(parameters, self.faults)
        self.keeps_stages = False
        self._pipeline = self._new_pipeline(parameters, parameters.targets.mode == "tagged")
        self._ready: list[Estimate] = []

    @property
    def floor(self) -> FloorPlan | None:
        """The plan of the lowest floor."""
        return self.site.plans[0]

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
        moved = self._pipeline.move_nearest(position, covariance)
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
        successor = self._new_pipeline(_checked(parameters), self.tagged)
        self._ready = self.flush()
        successor.take_over(self._pipeline.tracks())
        self._pipeline, self.parameters = successor, parameters

    def state(self) -> dict[str, Any]:
        """A copy of the tracks, the waiting readings and all that has been learnt, for `restore`.

        It is a nested dict of JSON values and of arrays of numbers or text, which later releases can read. It holds
        the tags' names and positions, and neither the parameters nor the counts of faults.
        """
        return {"version": STATE_VERSION, "site": self._identity(), "tagged": self.tagged, **self._pipeline.state()}

    def restore(self, state: Mapping[str, Any]) -> None:
        """Go on from a `state` as if there had been no stop. The time since does not count as any tag's silence.

        Raises:
            InputError: The state is of another site, of a later release, or damaged. Nothing has changed then.
        """
        try:
            if state["version"] != STATE_VERSION:
                raise InputError(
                    f"the state has version {state['version']!r:.20}, and this release reads {STATE_VERSION}"
                )
            for name, own in self._identity().items():
                if not np.array_equal(state["site"][name], own):
                    raise InputError(f"the state is of another site: its {name} differ")
            if state["tagged"] != self.tagged and not self._undecided:
                raise InputError(
                    f"the state is of {'tags' if state['tagged'] else 'summed targets'}, unlike this tracker"
                )
            successor = self._new_pipeline(self.parameters, bool(state["tagged"]))
            successor.restore(dict(state))
        except InputError:
            raise
        except (LookupError, TypeError, ValueError, AttributeError, ArithmeticError, RuntimeError) as error:
            raise InputError(f"the state is damaged ({type(error).__name__}: {error!s:.200})") from error
        self._pipeline = successor
        self._ready = []

    def set_floor(self, plan: FloorPlan) -> None:
        site = replace(self.site, plans=(plan, *self.site.plans[1:]))
        self._pipeline.set_floor(site, plan)
        self.site = site

    def learnt(self) -> dict[str, Any]:
        """The parameters that tracking has changed, to be put over `parameters`."""
        return self._pipeline.feedback.learnt()

    def status(self) -> Status:
        pipeline, monitor = self._pipeline, self._pipeline.intake.monitor
        kernel = "grid" if pipeline.kind == "tags" else kernel_path(torch.device(pipeline.device))
        blamed = pipeline.feedback.relearner.blamed()
        faulty = tuple(dict.fromkeys(monitor.faulty() + blamed))
        relearnt = blamed if self.parameters.sensors.relearn else ()
        return Status(pipeline.device, kernel, monitor.silent(), faulty, relearnt, pipeline.reason, pipeline.kind)

    @property
    def _undecided(self) -> bool:
        return self.parameters.targets.mode == "auto" and not self.parameters.state_model

    def _identity(self) -> dict[str, Any]:
        """What makes a site this one. Its calibration may change."""
        sensors = self.parameters.sensors
        return {
            "sensors": list(sensors.ids),
            "positions": np.array([sensors.x, sensors.y], float),
            "floors": list(self.site.floors),
        }

    def _new_pipeline(self, parameters: Parameters, tagged: bool) -> Pipeline:
        device = choose_device(parameters.updated({"targets.mode": "tagged"}) if tagged else parameters)
        return Pipeline(parameters, tagged, self.site, device, self.faults)

    def _meet_tags(self, readings: Readings) -> None:
        if not self._undecided:
            reason = "a state_model has no tags" if self.parameters.state_model else "targets.mode is summed"
            self.faults.report("ignored tags", f"the readings have tags, but {reason}", np.size(readings.values))
            return
        try:
            successor = self._new_pipeline(self.parameters, True)
        except InputError as error:
            self.faults.report("ignored tags", str(error), np.size(readings.values))
            return
        self._ready = self.flush()
        self._pipeline = successor

    def _used(self, events: Iterable[Scan | Jump]) -> list[Estimate]:
        estimates, self._ready = self._ready, []
        return estimates + self._pipeline.use(events, self.keeps_stages)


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
