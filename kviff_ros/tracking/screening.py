"""Leaving out readings that cannot be right, whatever the targets do."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from kviff_ros.tracking.area import Area
from kviff_ros.tracking.faults import Faults
from kviff_ros.tracking.frame import Frame
from kviff_ros.tracking.layout import Layout
from kviff_ros.tracking.parameters import Parameters
from kviff_ros.tracking.readings import Array

_FAR = 100.0  # site sizes
_NOISE = 30.0  # standard deviations beyond what the law can give; the filter's tails deal with what is nearer


def far_off(positions: Array) -> NDArray[np.bool_]:
    """Which of (n, 2 or 3) positions are not finite or nowhere near the others, like a GPS fix at 0°, 0°."""
    bad = ~(np.abs(positions[:, :2]).max(axis=1) < 1e15)
    distinct = np.unique(positions[~bad, :2], axis=0)
    if len(distinct) < 3:
        return bad
    centre = np.median(distinct, axis=0)
    usual = np.median(np.hypot(*(distinct - centre).T))
    # The floor keeps one parked receiver, whose fix jitters by centimetres, from setting the size of the site.
    return bad | (np.hypot(*(positions[:, :2] - centre).T) > max(_FAR * usual, 1e4))


class Screen:
    """Turns unusable readings into NaN and reports them. It also keeps the `area`, which may follow the sensors."""

    def __init__(self, parameters: Parameters, layout: Layout, faults: Faults) -> None:
        self._parameters, self._layout, self._faults = parameters, layout, faults
        self._corners = layout.positions[~far_off(layout.positions), :2]
        self._seen = 0
        self.area: Area | None = Area.around(self._corners) if len(self._corners) else None
        if parameters["area"]:
            self.area = Area(*np.reshape(parameters["area"], (2, 2)))

    def clean(self, frame: Frame) -> Frame:
        frame = self._without(frame, ~np.isfinite(frame.values), "not a number", "is not a finite number")
        if self._parameters["state_model"]:
            return frame
        unplaced = np.isnan(frame.positions.sum(axis=1))
        frame = self._without(frame, unplaced, "no position", "has no position: give a layout (sensors.file)")
        frame = self._without(frame, self._misplaced(frame), "position jump", "comes from far outside the area")
        low, high = self._possible(frame)
        wild = (frame.values < low) | (frame.values > high)
        return self._without(frame, wild, "wild reading", "is beyond what signal.* and sensors.* can give")

    def _without(self, frame: Frame, bad: NDArray[np.bool_], kind: str, reason: str) -> Frame:
        if kind != "not a number":
            bad = bad & ~np.isnan(frame.values)
        if not bad.any():
            return frame
        first = bad.argmax()
        message = f"the reading {frame.values[first]:g} of sensor {self._layout.ids[frame.rows[first]]} {reason}"
        self._faults.report(kind, message, int(bad.sum()))
        return replace(frame, values=np.where(bad, np.nan, frame.values))

    def _misplaced(self, frame: Frame) -> NDArray[np.bool_]:
        xy, given = frame.positions[:, :2], self._parameters["area"] or self._parameters["sensors.x"]
        if self.area is not None and (given or self._seen >= 8):
            bad = ~(np.hypot(*(xy - self.area.centre).T) < max(_FAR * self.area.diagonal, 1e4))
        else:  # Too little is known of the site to trust its extent, so the positions judge each other.
            self._corners = np.vstack([self._corners, xy])
            off = far_off(self._corners)
            self._corners, bad = self._corners[~off], off[-len(xy) :]
            self._seen, self.area = len(np.unique(self._corners, axis=0)), None
            self._corners = np.unique(self._corners, axis=0)
        if not self._parameters["area"] and not bad.all():
            points = np.vstack([self._corners, xy[~bad]])
            self.area = Area.around(points)
            if given or self._seen >= 8:
                self._corners = np.stack([points.min(axis=0), points.max(axis=0)])
        elif self.area is None and len(self._corners):
            self.area = Area.around(self._corners)
        return bad | ~(np.abs(frame.positions[:, 2]) < 1e9)

    @np.errstate(all="ignore")
    def _possible(self, frame: Frame) -> tuple[Array, Array]:
        """Bounds on each reading: nothing within reach, and every target at full strength right below the sensor."""
        p, layout = self._parameters, self._layout
        targets = (p["targets.count"] or p["targets.max_count"]) * max(p["targets.strength"])
        nearest = np.abs(frame.positions[:, 2] - p["targets.height"]) + p["signal.offset"]
        emitted = 4 * targets * p["signal.amplitude"] * np.exp(4 * p["targets.strength_std"])
        least, noise = layout.background[frame.rows], layout.noise[frame.rows]
        most = least + layout.gain[frame.rows] * emitted / nearest ** p["signal.exponent"]
        if p["sensors.scale"] == "db":
            return 10 * np.log10(most) - 400, 10 * np.log10(most) + 6 * noise + 10 * bool(p["map.shape"])
        if p["sensors.scale"] == "counts":
            return np.zeros_like(most), most + _NOISE * np.sqrt(most + 1)
        return least - _NOISE * noise, most + _NOISE * noise
