"""The RViz configuration, with its camera and grid fitted to a site."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import yaml

from kviff_ros.io.formats.floor_map import read_floor_map
from kviff_ros.parameters.parameters import Parameters

_VIEW_PIXELS = (860, 700)  # What the window in kviff.rviz leaves beside its panel, less a margin.


def site_view(parameters: Parameters) -> Sequence[float] | None:
    """x_min, y_min, x_max, y_max of the area, the floor plan or the sensors; None if the readings have to say."""
    if parameters.floor.map and not parameters.area:
        free = read_floor_map(parameters.floor.map).free_bounds
        return *free.low.tolist(), *free.high.tolist()
    x, y = parameters.sensors.x, parameters.sensors.y
    if parameters.area or not x:
        return parameters.area or None
    margin = 0.1 * max(max(x) - min(x), max(y) - min(y)) or 1.0
    return min(x) - margin, min(y) - margin, max(x) + margin, max(y) + margin


def fitted_configuration(template: Path, view: Sequence[float] | None, frame: str) -> dict[str, Any]:
    configuration: dict[str, Any] = yaml.safe_load(template.read_text(encoding="utf-8"))
    manager = configuration["Visualization Manager"]
    manager["Global Options"]["Fixed Frame"] = frame
    if view is not None:
        width, height = float(view[2] - view[0]), float(view[3] - view[1])
        x, y = float(view[0]) + width / 2, float(view[1]) + height / 2
        # The top-down camera's scale is pixels per unit.
        manager["Views"]["Current"].update(X=x, Y=y, Scale=min(_VIEW_PIXELS[0] / width, _VIEW_PIXELS[1] / height))
        cell = 10.0 ** round(math.log10(max(width, height) / 10))
        grid = next(display for display in manager["Displays"] if display["Name"] == "Grid")
        grid["Cell Size"], grid["Plane Cell Count"] = cell, 2 * math.ceil(max(width, height) / cell / 2) + 2
        grid["Offset"].update(X=round(x / cell) * cell, Y=round(y / cell) * cell)
    return configuration
