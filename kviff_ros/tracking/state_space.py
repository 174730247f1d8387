"""Following a whole state-space model, whose channels are the sensors."""

from typing import Any

import numpy as np
from torch import Tensor
from torch.nn.functional import pad

from kviff_ros.core.area import Area
from kviff_ros.core.errors import InputError
from kviff_ros.core.estimate import Estimate, TargetTable
from kviff_ros.core.readings import Array
from kviff_ros.core.scan import Scan
from kviff_ros.filters.devices.transfer import fetch
from kviff_ros.filters.model import Model
from kviff_ros.filters.model_filter import ModelFilter
from kviff_ros.filters.settings import Settings
from kviff_ros.filters.stats.gaussian import sample_moments
from kviff_ros.models.floor_plan import FloorPlan
from kviff_ros.parameters.parameters import Parameters
from kviff_ros.parameters.plugins import load

_SHOWN = 2  # The state's first dimensions, as x and y.
_MOST_STEPS = 100  # of f after a pause, which bounds one update's time. By then a state is at rest or lost anyway.


class StateSpaceEstimator:
    """One step of the model is one `motion.period`. The state's first two dimensions are shown as a target."""

    next_id = 0
    keeps_stages = False

    def __init__(self, parameters: Parameters, settings: Settings, channels: int) -> None:
        model = load("state_model", parameters.state_model)
        if not isinstance(model, Model):
            raise InputError(f"state_model must name a kviff_ros.Model, not a {type(model).__name__}")
        self._period, self._channels = parameters.motion.period, channels
        try:
            self._filter = ModelFilter(model, settings)
            self._filter.update(np.full(channels, np.nan))
        except ValueError as error:
            raise InputError(f"state_model does not go with a layout of {channels} sensors: {error}") from error

    def update(self, scan: Scan, dt: float, area: Area | None) -> Estimate:
        for _ in range(min(round(dt / self._period), _MOST_STEPS)):
            self._filter.predict()
        reading, declared = np.full(self._channels, np.nan), scan.rows < self._channels
        reading[scan.rows[declared]] = scan.values[declared]
        predicted = self._filter.particles
        posterior = self._filter.update(reading)
        whole = _as_target(self._filter.particles)
        stages = {}
        if self.keeps_stages:
            stages["predicted"] = _as_target(predicted)[..., :_SHOWN]
            if posterior and posterior.kalman:
                stages["kalman"] = _as_target(posterior.kalman())[..., :_SHOWN]
        state, mean, covariance = fetch(self._filter.mean, *sample_moments(whole[..., :_SHOWN]))
        table = TargetTable.of(
            [0], np.append(mean, [0.0, 0.0, 1.0])[None], np.pad(covariance, [(0, 0), (0, 2), (0, 2)]), scan.time
        )
        surprise = np.zeros(len(scan.rows))
        return Estimate(
            scan.time, table, state, self._filter.ess, self._filter.fit, False, whole, surprise, stages=stages
        )

    def state(self) -> dict[str, Any]:
        return self._filter.state()

    def restore(self, state: dict[str, Any]) -> None:
        try:
            self._filter.restore(state)
        except ValueError as error:
            raise InputError(f"state_model: {error}") from error

    def set_floor(self, plan: FloorPlan) -> None:
        """The model's own f says where the state can go. The Tracker still places the result on the plan."""

    def retune(self, parameters: Parameters) -> None:
        raise InputError("the noise of a state_model is the model's own, and cannot be changed while running")

    def move_nearest(self, position: Array, covariance: Array) -> bool:
        return False


def _as_target(particles: Tensor) -> Tensor:
    """(N, d) particles as (N, 1, d), with a y of 0 where d is 1."""
    return pad(particles, (0, max(0, _SHOWN - particles.shape[1])))[:, None]
