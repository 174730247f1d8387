"""What stands still on the page: the floor plan, the rooms, and the sensors with their health."""

import io
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from PIL import Image

from kviff_ros.core.faults import Faults
from kviff_ros.core.readings import Readings
from kviff_ros.io.formats.rooms import read_rooms
from kviff_ros.models.floor_plan import FloorPlan
from kviff_ros.parameters.parameters import Parameters
from kviff_ros.plots.colours import COLOURS

LONGEST_SIDE = 4096  # pixels: what every browser, a phone's too, can hold as one image
HEALTH = ("faulty", "silent", "relearnt")  # as in the tracker's diagnostics, the worst first
_UNITS = {"linear": "", "db": "dB", "counts": "counts"}
_PALETTE = (0, 0, 0, 255, 255, 255, 192, 200, 213)  # unknown, which is transparent; free; occupied


def site_description(site: Parameters, title: str, faults: Faults) -> dict[str, Any]:
    rooms = read_rooms(site.floor.rooms, site.site.origin, faults) if site.floor.rooms else []
    outlines = [{"name": room.name, "rings": [ring.tolist() for ring in room.rings]} for room in rooms]
    unit = _UNITS[site.sensors.scale]
    return {"title": title, "area": site.area, "rooms": outlines, "colours": COLOURS, "unit": unit, "floor": None}


def floor_picture(plan: FloorPlan) -> tuple[dict[str, Any], bytes]:
    """A PNG whose first row is the plan's, and its place. A large plan is shrunk so that thin walls stay."""
    kinds = np.where(plan.free, np.uint8(1), np.uint8(2)) * (plan.cells >= 0)
    factor = math.ceil(max(kinds.shape) / LONGEST_SIDE)
    for axis in (0, 1) if factor > 1 else ():
        kinds = np.maximum.reduceat(kinds, np.arange(0, kinds.shape[axis], factor), axis)
    image, file = Image.fromarray(np.ascontiguousarray(kinds)), io.BytesIO()
    image.putpalette(_PALETTE)
    image.save(file, "PNG", transparency=0)
    bounds = [*plan.free_bounds.low.tolist(), *plan.free_bounds.high.tolist()]
    return {"origin": plan.origin, "pixel": plan.resolution * factor, "bounds": bounds}, file.getvalue()


def sensor_rows(
    site: Parameters, clouds: Iterable[Readings], reports: Iterable[Mapping[str, str]]
) -> list[dict[str, Any]]:
    """The layout's sensors and those that a tracker has heard, with the health that its diagnostics give them."""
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
        return next(found, "ok" if heard else "waiting")

    return [
        {"id": name, "x": x, "y": y, "value": value if heard else None, "health": health_of(name, heard)}
        for name, (x, y, value) in rows.items()
        for heard in [math.isfinite(value)]
        if math.isfinite(x + y)
    ]
