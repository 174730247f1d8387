"""Leaving out readings that cannot be right, whatever the targets do."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from kviff_ros.tracking.area import Area
from kviff_ros.tracking.extent import Extent
from kviff_ros.tracking.faults import Faults
from kviff_ros.tracking.frame import Frame
from kviff_ros.tracking.layout import Layout
from kviff_ros.tracking.parameters import Parameters
from kviff_ros.tracking.readings import Array

_NOISE = 30.0  # standard deviations beyond what the law can give; the filter's tails deal with what is nearer


class Screen:
    """Turns unusable readings into NaN and reports them."""

    def __init__(self, parameters: Parameters, layout: Layout, faults: Faults) -> None:
        self._parameters, self._layout, self._faults = parameters, layout, faults
        self._extent = Extent(parameters, layout.positions)

    @property
    def area(self) -> Area | None:
        return self._extent.area

    def clean(self, frame: Frame) -> Frame:
        frame = self._without(frame, ~np.isfinite(frame.values), "not a number", "is not a finite number")
        if self._parameters["state_model"]:
            return frame
        unplaced = np.isnan(frame.positions[:, :2]).any(axis=1) & ~np.isnan(frame.values)
        frame = self._without(frame, unplaced, "no position", "has no position: give a layout (sensors.file)")
        strays = self._extent.strays(frame.positions) & ~np.isnan(frame.values)
        frame = self._without(frame, strays, "position jump", "comes from far outside the area")
        low, high = self._possible(frame)
        wild = (frame.values < low) | (frame.values > high)
        return self._without(frame, wild, "wild reading", "is beyond what signal.* and sensors.* can give")

    def _without(self, frame: Frame, bad: NDArray[np.bool_], kind: str, reason: str) -> Frame:
        if not bad.any():
            return frame
        first = bad.argmax()
        message = f"the reading {frame.values[first]:g} of sensor {self._layout.ids[frame.rows[first]]} {reason}"
        self._faults.report(kind, message, int(bad.sum()))
        return replace(frame, values=np.where(bad, np.nan, frame.values))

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
