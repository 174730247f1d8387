"""A site's recordings, and its calibrations, each made once."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.path import Path as Polygon
from recordings_methods import Recording

from kviff_ros.calibration.procedure import calibrate
from kviff_ros.core.truth import Truth
from kviff_ros.io.formats.floor_map import write_floor_map
from kviff_ros.io.formats.parameter_file import read_parameter_values, write_parameters
from kviff_ros.io.formats.sensors import read_sensors
from kviff_ros.models.floor_plan import FloorPlan
from kviff_ros.parameters.parameters import PATHS

_CELL = 0.05  # metres, of a plan drawn from an outline


@dataclass(frozen=True)
class LocalFrame:
    """`kept` is a folder for the parameter files. One that is there already is not made again."""

    folder: Path
    kept: Path

    @cached_property
    def given(self) -> dict[str, Any]:
        sensors = self.folder / "sensors.csv"
        return {"sensors.scale": "db", **(read_sensors(sensors) if sensors.exists() else {})}

    def recording(self, name: str, truth: str = "truth.csv") -> Recording:
        return Recording.read(self.folder / name / "readings.csv", self.folder / name / truth, self.given)

    def calibrated(self, name: str, recording: Recording, truth: Truth | None, more: dict | None = None) -> dict:
        file = self.kept / f"{self.folder.name}_{name}.yaml"
        if not file.exists():
            write_parameters(file, calibrate(recording.readings, truth, self.given | (more or {})).values)
        values = read_parameter_values(file)
        return values | {name: str(self.kept / values[name]) for name in PATHS if values.get(name)}

    @cached_property
    def floor(self) -> dict[str, str]:
        """The site's own plan, or one in which all inside its outline is free."""
        file = self.folder / "floor.yaml"
        if not file.exists():
            outline, file = (
                np.loadtxt(self.folder / "outline.csv", delimiter=",", skiprows=1),
                self.kept / "outline.yaml",
            )
            low, high = outline.min(axis=0) - _CELL, outline.max(axis=0) + _CELL
            centres = np.stack(np.meshgrid(*map(np.arange, low + _CELL / 2, high, (_CELL, _CELL))), axis=2)
            inside = Polygon(outline).contains_points(centres.reshape(-1, 2)).reshape(centres.shape[:2])
            write_floor_map(FloorPlan(np.where(inside, 0, 100).astype(np.int8), _CELL, (*low.tolist(), 0.0)), file)
        return {"floor.map": str(file.resolve())}


def walks_in(recording: Recording) -> list[Recording]:
    """The walks that a recording joins, which lie minutes apart."""
    (path,) = recording.truth.values()
    return [
        recording.between(*times[[0, -1]])
        for times in np.split(path.times, np.flatnonzero(np.diff(path.times) > 100) + 1)
    ]
