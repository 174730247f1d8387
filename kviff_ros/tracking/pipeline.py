"""The parts that one set of parameters makes, and a scan's way through them."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from kviff_ros.accel import dispatch
from kviff_ros.core.estimate import Estimate
from kviff_ros.core.faults import Faults
from kviff_ros.core.scan import Scan
from kviff_ros.intake.gathering import Intake, Jump, SummedIntake, TaggedIntake
from kviff_ros.intake.sensors.registry import SensorRegistry
from kviff_ros.intake.sensors.relearning import Relearner
from kviff_ros.models.floor_plan import FloorPlan
from kviff_ros.models.measurement import MeasurementModel
from kviff_ros.parameters.parameters import Parameters
from kviff_ros.tracking.device import choose_device
from kviff_ros.tracking.estimator import Estimator, settings_of
from kviff_ros.tracking.placing import Placing
from kviff_ros.tracking.state_space import StateSpaceEstimator
from kviff_ros.tracking.summed.estimator import SummedEstimator
from kviff_ros.tracking.tagged.estimator import TagEstimator


class Pipeline:
    """Scan → estimator → what is learnt of the sensors → free space and rooms → estimate.

    Attributes:
        batched: Whether the tag estimator runs. It also takes a single untagged target under fading, which only it
            models.
    """

    def __init__(self, parameters: Parameters, tagged: bool, plan: FloorPlan | None, faults: Faults) -> None:
        p = self._parameters = parameters
        self.tagged, self._plan, self._faults = tagged, plan, faults
        alone = p.targets.count == 1 and not (p.targets.initial_state or p.state_model)
        self.batched = tagged or (alone and bool(p.sensors.fading) and p.filter.method != "kviff_paper")
        self.device, self.reason = choose_device(p.updated({"targets.mode": "tagged"}) if tagged else p)
        self._registry, self._model = SensorRegistry(p, faults), MeasurementModel(p, independent=not self.batched)
        # Parameters without fading have a widened noise, beside which a changed sensor does not stand out.
        # Where the count is unknown, a target that arrives would be learnt into its neighbours' gains.
        self._relearns = tagged or bool(p.sensors.fading and p.targets.count and not p.state_model)
        self.relearner = Relearner(self._registry, self._model, faults)
        self._placing = Placing(p, plan, faults)
        self._time: float | None = None
        self._last: Estimate | None = None
        self._start(first_id=0)
        self._new_intake()
        if dispatch.UNAVAILABLE and self.device == "cpu" and not self.batched:
            faults.report("no compiled loops", f"{dispatch.UNAVAILABLE}; the filter runs about three times slower")

    def reset(self) -> None:
        self._start(self.estimator.next_id)
        self._new_intake()

    def jump(self, jump: Jump) -> None:
        if jump.restart:
            self._start(self.estimator.next_id)
        else:
            self._time = jump.time - self._parameters.motion.period

    def retune(self, parameters: Parameters) -> None:
        self.estimator.retune(parameters)
        self._model.retune(parameters)
        self._parameters = parameters

    def set_floor(self, plan: FloorPlan) -> None:
        self.estimator.set_floor(plan)
        self._placing.set_floor(plan)
        self._plan = plan

    @torch.inference_mode()
    def take_over(self, other: "Pipeline") -> None:
        """Go on from another's tracks. That may be this one itself, on another device."""
        tracks, time = other._all_tracks(), other._time
        self._start(other.estimator.next_id)
        if tracks is not None:
            self.estimator.resume(tracks)
            self._last, self._time = tracks, time

    def fall_back(self, reason: str) -> None:
        self.device, self.reason = "cpu", reason
        self.take_over(self)

    @torch.inference_mode()
    def update(self, scan: Scan) -> Estimate:
        dt = self._parameters.motion.period if self._time is None else max(scan.time - self._time, 0.0)
        estimate = self._last = self.estimator.update(scan, dt, self.intake.reading_gate.area)
        self._time = scan.time if self._time is None else max(self._time, scan.time)
        if self._relearns:
            self.relearner.observe(scan, estimate)
        if scan.owners is None:
            self.intake.monitor.judge(scan, estimate.surprise)
        else:
            scan = _loudest_of_each(scan)
        ids = tuple(self._registry.ids[row] for row in scan.rows)
        return self._placing(
            replace(estimate, sensor_ids=ids, sensor_positions=scan.positions, sensor_values=scan.values)
        )

    def _new_intake(self) -> None:
        kind = TaggedIntake if self.tagged else SummedIntake
        self.intake: Intake[Any] = kind(self._parameters, self._registry, self._model, self._faults)

    @torch.inference_mode()
    def _start(self, first_id: int) -> None:
        p = self._parameters
        settings = settings_of(p, self.device)
        estimator: Estimator
        self._all_tracks: Callable[[], Estimate | None] = lambda: self._last
        if p.state_model:
            estimator = StateSpaceEstimator(p, settings, self._registry.declared)
        elif self.batched:
            estimator = TagEstimator(p, settings, self._model, self._faults, first_id, named=self.tagged)
            self._all_tracks = estimator.all_tracks  # Its last estimate holds only those that were heard.
        else:
            estimator = SummedEstimator(p, settings, self._model, self._faults, first_id)
        if self._plan is not None:
            estimator.set_floor(self._plan)
        self.estimator = estimator
        self._time = self._last = None
        self._placing.reset()


def _loudest_of_each(scan: Scan) -> Scan:
    """One reading per sensor."""
    loudest = np.full(scan.rows.max() + 1, -np.inf)
    np.maximum.at(loudest, scan.rows, scan.values)
    candidates = np.flatnonzero(scan.values == loudest[scan.rows])
    return scan.only(candidates[np.unique(scan.rows[candidates], return_index=True)[1]])
