"""What stands still on the page: the floors, the rooms, and the health of the sensors and of the nodes."""

import math
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from diagnostic_msgs.msg import DiagnosticStatus

from kviff_ros.core.errors import InputError
from kviff_ros.core.faults import Faults
from kviff_ros.core.readings import Readings
from kviff_ros.io.formats.site import read_site
from kviff_ros.models.site import floor_names
from kviff_ros.nodes.web.pictures import Images, files_by_floor, read_picture
from kviff_ros.parameters.parameters import Parameters
from kviff_ros.plots.style import COLOURS

HEALTH = ("faulty", "silent", "relearnt")  # as in the tracker's diagnostics, the worst first
_UNITS = {"linear": "", "db": "dB", "counts": "counts"}
_SILENT = 5.0  # Seconds without diagnostics after which a node counts as stopped.
_STARTING = 180.0  # Seconds that a tracker may need to start, on a small computer.


def site_description(parameters: Parameters, title: str, images: Images, faults: Faults) -> dict[str, Any]:
    """The floors' plans come from the tracker. A picture that cannot be read is named, and left out."""
    names = floor_names(parameters)
    without_plans = {"floor.map": "", "floor.maps": (), "floor.names": names if len(names) > 1 else ()}
    site = read_site(parameters.updated(without_plans), faults)
    floors: list[dict[str, Any]] = [{"name": name, "plan": None, "picture": None} for name in site.floors]
    for floor, file in zip(floors, files_by_floor(parameters.floor.pictures, site.floors), strict=True):
        try:
            if file:
                picture = read_picture(Path(file))
                floor["picture"] = picture | {"src": images.of_file(Path(picture["image"])), "image": None}
        except InputError as error:
            faults.report("no picture", str(error))
    rooms = [
        {"name": room.name, "floor": room.floor, "rings": [ring.tolist() for ring in room.rings]} for room in site.rooms
    ]
    look = {"title": title, "colours": COLOURS, "unit": _UNITS[parameters.sensors.scale]}
    return look | {"area": parameters.area, "rooms": rooms, "floors": floors, "floor": None}


def note(name: str, report: tuple[float, DiagnosticStatus] | None, now: float) -> dict[str, Any]:
    """A node's health, with a line for each problem and the latest explanation of each fault that it only names."""
    lines: list[str] = []
    ok = False
    if report is None and now < _STARTING:
        lines = ["is starting. The first time it compiles its kernels, which can take a minute or two"]
    elif report is None:
        lines = ["is being looked for. If this lasts, check its name and ROS_DOMAIN_ID"]
    elif now - report[0] > _SILENT:
        lines = ["has stopped reporting"]
    else:
        ok, values = report[1].level == DiagnosticStatus.OK, values_of(report[1])
        for part in report[1].message.split("; "):
            if f"last {part}" in values:
                lines.append(f"{part}: {values[f'last {part}']}")
            elif lines and ": " not in part:  # It is the remedy for the problem before it.
                lines[-1] += f"; {part}"
            else:
                lines.append(part)
    return {"name": name.rpartition(": ")[0], "ok": ok, "found": bool(report), "text": "; ".join(lines), "lines": lines}


def values_of(status: DiagnosticStatus) -> dict[str, str]:
    return {entry.key: entry.value for entry in status.values}


def sensor_rows(
    site: Parameters, clouds: Iterable[Readings], reports: Iterable[Mapping[str, str]], quiet: bool = False
) -> list[dict[str, Any]]:
    """The layout's sensors and those that a tracker has heard, with the health that its diagnostics give them.

    On a site that is `quiet` the tracker makes no updates, and so does not notice that they are silent.
    """
    layout = site.sensors
    rows: dict[str, tuple[float, float, float]] = {
        name: (x, y, math.nan) for name, x, y in zip(layout.ids, layout.x, layout.y, strict=False)
    }
    for cloud in clouds:
        if cloud.positions is not None:
            names = map(str, cloud.ids or range(len(cloud.values)))
            for name, (x, y), value in zip(names, cloud.positions[:, :2].tolist(), cloud.values.tolist(), strict=True):
                exact = rows.get(name, (x, y))[:2]  # The cloud has single precision, which is coarse far from 0.
                rows[name] = (*exact, value) if np.array_equal(np.array(exact, np.float32), (x, y)) else (x, y, value)
    listed = [{health: set(report.get(f"{health} sensors", "").split(", ")) for health in HEALTH} for report in reports]

    def health_of(name: str, heard: bool) -> str:
        parts = name.split(", ")
        # A shard hears only its own tags, so a sensor is silent only if it is so for all.
        tests = {health: all if health == "silent" else any for health in HEALTH if listed}
        found = (health for health, test in tests.items() if test(one[health].issuperset(parts) for one in listed))
        return next(found, "silent" if quiet else "ok" if heard else "waiting")

    floors = dict(zip(layout.ids, layout.floor, strict=False))
    return [
        {"id": name, "x": x, "y": y, "value": value if heard else None, "health": health_of(name, heard)}
        | {"floor": floors.get(name)}
        for name, (x, y, value) in rows.items()
        for heard in [math.isfinite(value)]
        if math.isfinite(x + y)
    ]
