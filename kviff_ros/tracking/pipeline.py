"""The parts that one set of parameters makes, and the readings' way through them."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from kviff_ros.accel import dispatch
from kviff_ros.core.area import Area
from kviff_ros.core.errors import InputError
from kviff_ros.core.estimate import Estimate
from kviff_ros.core.faults import Faults
from kviff_ros.core.scan import Scan
from kviff_ros.filters.devices.choice import first_line, is_device_failure
from kviff_ros.intake.gathering import Intake
from kviff_ros.intake.sensors.registry import SensorRegistry
from kviff_ros.intake.timestamp_gate import Jump
from kviff_ros.models.floor_plan import FloorPlan
from kviff_ros.models.sensor_model import SensorModel
from kviff_ros.models.site import Site
from kviff_ros.parameters.parameters import Parameters
from kviff_ros.tracking.estimator import Estimator, estimator_for, settings_of
from kviff_ros.tracking.feedback import Feedback
from kviff_ros.tracking.placing import Placing
from kviff_ros.tracking.state_space import StateSpaceEstimator
from kviff_ros.tracking.summed.estimator import SummedEstimator
from kviff_ros.tracking.tagged.estimator import TagEstimator

_REPLAYED = 32  # The most updates that are made again when a GPU fails. Each so many, its state is fetched.


class Pipeline:
    """Readings → intake → estimator → what is learnt of the sensors → free space and rooms → estimates.

    The estimator has a clock of its own, which leaves out the jumps of the stamps and the time that the tracker was
    off. It differs from the stamps by `_skipped`.

    Attributes:
        kind: Which estimator runs, by `estimator_for`.
        device, reason: Where it runs, and why.
    """

    _time: float | None
    _checkpoint: dict[str, Any] | None
    _replay: list[tuple[Scan, Area | None]]

    def __init__(
        self, parameters: Parameters, tagged: bool, site: Site, device: tuple[str, str], faults: Faults
    ) -> None:
        p = self._parameters = parameters
        self.tagged, self._site, self._faults = tagged, site, faults
        self.device, self.reason = device
        self.kind = estimator_for(p, tagged, site)
        self._registry = SensorRegistry(p, faults)
        self._model = SensorModel(p, site, independent=self.kind != "tags")
        self._placing = Placing(site, p.targets.ellipse_factor)
        self.intake = Intake(p, tagged, self._registry, self._model, faults)
        self.feedback = Feedback(p, tagged, self._registry, self._model, faults)
        self._start(first_id=0)
        if dispatch.UNAVAILABLE and self.device == "cpu":
            faults.report("no compiled loops", f"{dispatch.UNAVAILABLE}; the filter runs more slowly")

    def reset(self) -> None:
        self._start(self.estimator.next_id)
        self.intake = Intake(self._parameters, self.tagged, self._registry, self._model, self._faults)

    def use(self, events: Iterable[Scan | Jump], keeps_stages: bool = False) -> list[Estimate]:
        """An estimate for each scan of the intake."""
        estimates = []
        for event in events:
            if isinstance(event, Scan):
                estimates.append(self._update(event, keeps_stages))
            elif event.restart:
                self._start(self.estimator.next_id)
            elif self._time is not None:
                skipped = event.time - self._parameters.motion.period - self._time
                self._skipped = round(skipped * 1024) / 1024  # So that taking it off a stamp and back rounds nothing.
        return estimates

    def retune(self, parameters: Parameters) -> None:
        self.estimator.retune(parameters)
        self._model.retune(parameters)
        self._parameters = parameters

    def set_floor(self, site: Site, plan: FloorPlan) -> None:
        self.estimator.set_floor(plan)
        self._placing.set_floor(plan)
        self._site = site

    @torch.inference_mode()
    def move_nearest(self, position: Any, covariance: Any) -> bool:
        self._replay = []  # The next update on a GPU fetches a state that has the move.
        return self.estimator.move_nearest(position, covariance)

    def state(self) -> dict[str, Any]:
        return {"intake": self.intake.state(), "feedback": self.feedback.state(), "tracks": self.tracks()}

    def restore(self, state: dict[str, Any]) -> None:
        self.intake.restore(state["intake"])
        self.feedback.restore(state["feedback"])
        self._model.correct(*self.feedback.relearner.corrections())
        self.take_over(state["tracks"])

    @torch.inference_mode()
    def tracks(self) -> dict[str, Any]:
        """The part of the state that outlasts a new calibration."""
        clock = {"time": self._time, "skipped": self._skipped}
        estimator = {
            "kind": self.kind,
            "next_id": int(self.estimator.next_id),
            "estimator": self.estimator.state(),
        }
        return {**clock, **estimator, "placing": self._placing.state()}

    @torch.inference_mode()
    def take_over(self, tracks: dict[str, Any]) -> None:
        """Go on from another pipeline's `tracks`. Those that this estimator cannot take are looked for again."""
        self._start(int(tracks["next_id"]))
        try:
            if tracks["kind"] != self.kind:
                raise InputError(f"they were made by the estimator {tracks['kind']!r:.60}, not {self.kind!r}")
            self.estimator.restore(tracks["estimator"])
        except InputError as error:
            if tracks["time"] is not None:
                self._faults.report("tracks not kept", f"{error}; looking for the targets again")
            self._start(int(tracks["next_id"]))
            return
        self._placing.restore(tracks["placing"])
        self._time = None if tracks["time"] is None else float(tracks["time"])
        self._skipped = float(tracks["skipped"])

    @torch.inference_mode()
    def _update(self, scan: Scan, keeps_stages: bool) -> Estimate:
        stamp = scan.time
        if self._skipped:
            times = None if scan.times is None else scan.times - self._skipped
            scan = replace(scan, time=stamp - self._skipped, times=times)
        area = self.intake.reading_gate.area
        try:
            estimate = self._estimate(scan, area, keeps_stages)
        except Exception as error:
            if self.device == "cpu" or not is_device_failure(error):
                raise
            self._fall_back(f"{self.device} failed: {first_line(error)}")
            estimate = self._estimate(scan, area, keeps_stages)
        if (corrections := self.feedback.observe(scan, estimate, area, self.intake.monitor)) is not None:
            self._model.correct(*corrections)
        if self._skipped:
            table = replace(estimate.table, times=estimate.table.times + self._skipped)
            estimate = replace(estimate, table=table)
        shown = scan if scan.owners is None else _loudest_of_each(scan)
        ids = tuple(self._registry.ids[row] for row in shown.rows)
        return replace(
            estimate, time=stamp, sensor_ids=ids, sensor_positions=shown.positions, sensor_values=shown.values
        )

    def _estimate(self, scan: Scan, area: Area | None, keeps_stages: bool = False) -> Estimate:
        """All of an update that touches the device."""
        if self.device != "cpu" and not 0 < len(self._replay) < _REPLAYED:
            self._checkpoint = self.tracks()
            self._replay = []
        dt = self._parameters.motion.period if self._time is None else max(scan.time - self._time, 0.0)
        self.estimator.keeps_stages = keeps_stages
        estimate = self._placing(self.estimator.update(scan, dt, area))
        self._time = scan.time if self._time is None else max(self._time, scan.time)
        if self.device != "cpu":
            self._replay.append((scan, area))
        return estimate

    def _fall_back(self, reason: str) -> None:
        """Nothing can be read from a device that is lost, so the updates since its last state are made again."""
        self._faults.report("device failed", f"{reason}; going on with the tracks on the CPU")
        self.device, self.reason = "cpu", reason
        replay, skipped = self._replay, self._skipped
        if self._checkpoint is None:
            self._start(self.estimator.next_id)
        else:
            self.take_over(self._checkpoint)
        self._skipped = skipped
        for scan, area in replay:
            self._estimate(scan, area)

    @torch.inference_mode()
    def _start(self, first_id: int) -> None:
        p = self._parameters
        settings = settings_of(p, self.device)
        estimator: Estimator
        if self.kind == "state_model":
            estimator = StateSpaceEstimator(p, settings, self._registry.declared)
        elif self.kind == "tags":
            estimator = TagEstimator(p, settings, self._model, self._faults, first_id, named=self.tagged)
        else:
            estimator = SummedEstimator(p, settings, self._model, self._faults, first_id)
        if (plan := self._site.plans[0]) is not None:
            estimator.set_floor(plan)
        self.estimator = estimator
        self._placing.reset()
        self._time = None
        self._skipped = 0.0
        self._checkpoint = None
        self._replay = []


def _loudest_of_each(scan: Scan) -> Scan:
    """One reading per sensor."""
    loudest = np.full(scan.rows.max() + 1, -np.inf)
    np.maximum.at(loudest, scan.rows, scan.values)
    candidates = np.flatnonzero(scan.values == loudest[scan.rows])
    return scan.only(candidates[np.unique(scan.rows[candidates], return_index=True)[1]])
