"""What an estimate says about the sensors that it was made from."""

import zlib
from itertools import compress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kviff_ros.core.area import Area
from kviff_ros.core.estimate import Estimate
from kviff_ros.core.faults import Faults
from kviff_ros.core.scan import Scan
from kviff_ros.intake.sensors.extent import place_size
from kviff_ros.intake.sensors.monitor import SensorMonitor
from kviff_ros.intake.sensors.registry import SensorRegistry
from kviff_ros.intake.sensors.relearning import Corrections, Relearner
from kviff_ros.models.sensor_model import SensorModel
from kviff_ros.parameters.parameters import Parameters

_PASSING = 5.0  # A tag teaches nothing for its first so many seconds, or up to twice as many.
_MOST = 512  # The readings of one update that are learnt from, which bounds the cost.


class Feedback:
    """Hands the readings that can teach something to the monitor and the relearner."""

    def __init__(
        self, parameters: Parameters, tagged: bool, registry: SensorRegistry, model: SensorModel, faults: Faults
    ) -> None:
        p = self._parameters = parameters
        self._registry = registry
        # Parameters without fading have a widened noise, beside which a changed sensor does not stand out.
        # Where the count is unknown, a target that arrives would be learnt into its neighbours' gains.
        self._relearns = tagged or bool(p.sensors.fading and p.targets.count and not p.state_model)
        self._size = place_size(registry.positions)
        self.relearner = Relearner(registry, model, faults, p.sensors.relearn)
        # Ids count up, so the highest id at two past moments tells every tag's age well enough.
        self._settled_id = self._recent_id = -1
        self._recent_time: float | None = None

    def observe(self, scan: Scan, estimate: Estimate, area: Area | None, monitor: SensorMonitor) -> Corrections | None:
        """Returns the relearner's corrections if they have changed."""
        if scan.owners is None:
            monitor.judge(scan, estimate.surprise)
        if not self._relearns or area is None or not len(estimate.table):
            return None
        size = self._size or place_size(np.stack([area.low, area.high]), len(self._registry.ids))
        novelty = np.ones(len(scan.rows)) if estimate.novelty is None else estimate.novelty
        sources = estimate.sources
        if sources is None:  # Of summed targets, the nearest makes most of a reading.
            positions = estimate.table.positions
            sources = positions[np.square(positions - scan.positions[:, None, :2]).sum(axis=2).argmin(axis=1)]
        chosen = np.flatnonzero(self._teaching(scan, estimate) & (novelty > 0) & np.isfinite(estimate.surprise))
        if len(chosen) > _MOST:
            chosen = np.random.default_rng(int(abs(scan.time) * 1e3)).choice(chosen, _MOST, replace=False)
        if not len(chosen):
            return None
        monitor.note_sources(scan.rows[chosen], sources[chosen], size)
        return self.relearner.observe(
            scan.only(chosen), estimate.surprise[chosen], novelty[chosen], sources[chosen], size
        )

    def learnt(self) -> dict[str, Any]:
        """What has been learnt of the declared sensors, as parameters."""
        sensors, count = self._parameters.sensors, self._registry.declared
        log_gain, shift = (column[:count] for column in self.relearner.corrections())
        values = {}
        if log_gain.any():
            values["sensors.gain"] = (np.exp(log_gain) * sensors.gain).tolist()
        if shift.any() and sensors.x:
            values["sensors.x"], values["sensors.y"] = (self._registry.positions[:count, :2] + shift).T.tolist()
        return values

    def state(self) -> dict[str, Any]:
        ages = {"settled_id": self._settled_id, "recent_id": self._recent_id, "recent_time": self._recent_time}
        return {"calibration": self._calibration(), "relearner": self.relearner.state(), **ages}

    def restore(self, state: dict[str, Any]) -> None:
        """Residuals count from a calibration, so under another one they are not taken up."""
        if state["calibration"] == self._calibration():
            self.relearner.restore(state["relearner"])
        self._settled_id = int(state["settled_id"])
        self._recent_id = int(state["recent_id"])
        self._recent_time = None if state["recent_time"] is None else float(state["recent_time"])

    def _teaching(self, scan: Scan, estimate: Estimate) -> NDArray[np.bool_]:
        """Which readings come from a target that is on the site and is no passer-by."""
        table = estimate.table
        inside = np.broadcast_to(table.inside, len(table)) >= 0.5
        if scan.owners is None or table.names is None:
            return np.full(len(scan.rows), inside.all())
        if self._recent_time is None or abs(scan.time - self._recent_time) >= _PASSING:
            self._settled_id = self._recent_id
            self._recent_time = scan.time
            self._recent_id = max(self._recent_id, int(table.ids.max()))
        teachers = set(compress(table.names, (inside & (table.ids <= self._settled_id)).tolist()))
        return np.fromiter(map(teachers.__contains__, scan.tags), bool, len(scan.tags))[scan.owners]

    def _calibration(self) -> int:
        p = self._parameters
        law = [p.signal.amplitude, p.signal.exponent, p.signal.offset, *p.sensors.gain, *p.map.gain_db]
        return zlib.crc32(np.array(law, "<f8").tobytes())
