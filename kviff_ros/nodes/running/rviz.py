"""The RViz configuration, with its camera and grid fitted to a site."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from kviff_ros.io.formats.site import read_site
from kviff_ros.parameters.parameters import Parameters
from kviff_ros.plots.zoom import box_around, close_up_box, site_box

_VIEW_PIXELS = (1240, 790)  # What the window in kviff.rviz leaves for the picture, less a margin.


def fitted_configuration(template: Path, parameters: Parameters, view: Sequence[float] = ()) -> dict[str, Any]:
    """The camera holds the site, its close-ups and `view`, which is x_min, y_min, x_max, y_max.

    On a site of several floors, each plan gets a display of its own.
    """
    configuration: dict[str, Any] = yaml.safe_load(template.read_text(encoding="utf-8"))
    manager, site = configuration["Visualization Manager"], read_site(parameters)
    manager["Global Options"]["Fixed Frame"] = parameters.global_frame_id
    grid, lowest = manager["Displays"][:2]
    for number, (name, plan) in enumerate(zip(site.floors, site.plans, strict=True)):
        if number and plan is not None:
            topic = lowest["Topic"] | {"Value": f"{lowest['Topic']['Value']}_{number}"}
            manager["Displays"].append(lowest | {"Name": f"Floor plan {name}", "Topic": topic})
    corners = np.reshape(view, (-1, 2))
    if (box := site_box(parameters, site.plans)) is not None:
        corners = np.concatenate([corners, box, box if parameters.targets.mode == "tagged" else close_up_box(box)])
    if len(corners):
        shown = box_around(corners, 0.02)
        (x, y), (width, height) = shown.mean(axis=0).tolist(), np.ptp(shown, axis=0).tolist()
        # The top-down camera's scale is pixels per unit.
        manager["Views"]["Current"].update(X=x, Y=y, Scale=min(_VIEW_PIXELS[0] / width, _VIEW_PIXELS[1] / height))
        span = float(np.ptp(corners if box is None else box, axis=0).max())
        cell, (x, y) = 10.0 ** round(math.log10(span / 10)), (x, y) if box is None else box.mean(axis=0).tolist()
        grid["Cell Size"], grid["Plane Cell Count"] = cell, 2 * math.ceil(span / cell / 2)
        grid["Offset"].update(X=round(x / cell) * cell, Y=round(y / cell) * cell)
    return configuration
