"""kviff_web: subscribes to trackers, and answers the page's requests. It publishes nothing and calls no service."""

import json
import os
import secrets
import sys
import threading
import time
import webbrowser
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus
from nav_msgs.msg import OccupancyGrid
from rclpy.context import Context
from sensor_msgs.msg import PointCloud2

from kviff_ros.core.errors import InputError
from kviff_ros.core.estimate import TargetTable
from kviff_ros.core.faults import Faults
from kviff_ros.core.readings import Readings
from kviff_ros.io.formats.parameter_file import inline_sensors
from kviff_ros.io.messages.cloud import decode_cloud
from kviff_ros.nodes.common import settings
from kviff_ros.nodes.common.arguments import Arguments
from kviff_ros.nodes.common.base import BaseNode
from kviff_ros.nodes.common.grids import LATCHED, decode_grid
from kviff_ros.nodes.common.target_cloud import decode_targets
from kviff_ros.nodes.tracker.diagnostics import FaultLog
from kviff_ros.nodes.web import site, targets
from kviff_ros.nodes.web.server import Server, static_routes
from kviff_ros.parameters.bridge_declarations import WEB
from kviff_ros.parameters.parameters import DECLARATIONS, Parameters

PERIOD = 0.1  # Seconds between two looks at the newest messages, however fast they come.
_SILENT = 5.0  # Seconds without diagnostics after which a node counts as stopped.


class WebNode(BaseNode):
    """The executor's thread and the server's share what is shown, under one lock.

    Attributes:
        url: Where the page is.
    """

    def __init__(self, arguments: Arguments, context: Context | None = None) -> None:
        self._opened = ExitStack()  # rclpy also destroys a node that could not start.
        super().__init__("kviff_web", arguments, context)
        values = settings.declare(self, arguments, WEB)
        self._faults, self._lock, self._start = Faults(FaultLog(self)), threading.Lock(), time.monotonic()
        self._settings = Parameters(inline_sensors({n: v for n, v in values.items() if n in DECLARATIONS}, Path()))
        self._site = site.site_description(self._settings, values["web.title"], self._faults)
        self._version, self._floor = secrets.token_hex(4), b""
        self._trackers = [self.resolve(name, "tracker") for name in values["tracker"]]
        self._new: dict[tuple[str, int], tuple[float, Any]] = {}
        self._last: dict[tuple[str, int], tuple[Any, ...]] = {}
        self._tables: dict[int, tuple[TargetTable, float]] = {}
        self._stamps: dict[int, float] = {}
        self._particles: dict[int, bytes] = {}
        self._sensors: dict[int, Readings] = {}
        self._reports: dict[str, tuple[float, DiagnosticStatus]] = {}
        self._targets = targets.Targets()
        self._readers: dict[str, Callable[[int, float, Any], None]] = {
            "targets": self._read_targets,
            "particles": self._read_particles,
            "sensor_points": self._read_sensors,
            "floor": self._read_floor,
        }
        for index, tracker in enumerate(self._trackers):
            for part in self._readers:
                kind, qos = (OccupancyGrid, LATCHED) if part == "floor" else (PointCloud2, 1)
                self.create_subscription(kind, f"{tracker}/{part}", partial(self._keep, part, index), qos)
        self.create_subscription(DiagnosticArray, "/diagnostics", self._on_diagnostics, 100)
        self.create_steady_timer(PERIOD, self._read)
        routes = static_routes() | {"/state.json": self._state, "/particles.bin": self._particle_bytes}
        routes |= {"/site.json": lambda _: _json(self._site), "/floor.png": lambda _: self._floor}
        server = Server(values["web.host"], values["web.port"], values["web.names"], routes)
        self._opened.callback(server.close)
        self.url = server.url
        self.get_logger().info(f"the page is at {self.url}")
        if not server.private:
            self.get_logger().warning("web.host is not loopback: whoever can reach it sees every target, with no login")
        # With no display, webbrowser would start a text browser in the terminal.
        if values["web.open"] and (sys.platform != "linux" or os.getenv("DISPLAY") or os.getenv("WAYLAND_DISPLAY")):
            threading.Thread(target=webbrowser.open, args=(self.url,), daemon=True).start()

    def destroy_node(self) -> None:
        self._opened.close()
        super().destroy_node()

    def _now(self) -> float:
        return time.monotonic() - self._start

    def _keep(self, part: str, tracker: int, message: Any) -> None:
        """A tracker repeats itself while nothing is heard, and a repeat need not be read."""
        content = message.header.stamp, message.data, getattr(message, "info", None)
        if self._last.get((part, tracker)) != content:
            self._new[part, tracker], self._last[part, tracker] = (self._now(), message), content

    def _read(self) -> None:
        new, self._new = self._new, {}
        with self._lock:
            for (part, tracker), (arrived, message) in new.items():
                try:
                    self._readers[part](tracker, arrived, message)
                except InputError as error:
                    self._faults.report("bad message", f"{self._trackers[tracker]}/{part}: {error}")
            if any(part == "targets" for part, _ in new):
                self._targets.update(self._tables, self._now())

    def _read_targets(self, tracker: int, arrived: float, cloud: PointCloud2) -> None:
        table, stamp = decode_targets(cloud), cloud.header.stamp.sec + cloud.header.stamp.nanosec / 1e9
        # A tag that times out changes the cloud, but not its stamp.
        offset = self._tables[tracker][1] if self._stamps.get(tracker) == stamp else arrived - stamp
        self._tables[tracker], self._stamps[tracker] = (table, offset), stamp

    def _read_particles(self, tracker: int, _arrived: float, cloud: PointCloud2) -> None:
        self._particles[tracker] = targets.particle_bytes(tracker, cloud)

    def _read_sensors(self, tracker: int, _arrived: float, cloud: PointCloud2) -> None:
        if cloud.width:
            self._sensors[tracker] = decode_cloud(cloud, 0.0)

    def _read_floor(self, _tracker: int, _arrived: float, grid: OccupancyGrid) -> None:
        place, self._floor = site.floor_picture(decode_grid(grid))
        self._site, self._version = self._site | {"floor": place}, secrets.token_hex(4)

    def _on_diagnostics(self, message: DiagnosticArray) -> None:
        """Keep the trackers' reports, and that of the bridge beside them."""
        bridges = (f"{tracker.rpartition('/')[0]}/kviff_mqtt" for tracker in self._trackers)
        wanted = {f"{name[1:]}: tracking" for name in self._trackers} | {f"{name[1:]}: bridge" for name in bridges}
        with self._lock:
            self._reports |= {status.name: (self._now(), status) for status in message.status if status.name in wanted}

    def _particle_bytes(self, _query: str) -> bytes:
        with self._lock:
            return b"".join(self._particles.values())

    def _state(self, query: str) -> bytes:
        """The query is the `cursor` of the page's last answer, which says what it has of the trails."""
        version, _, step = query.partition("-")
        with self._lock:
            now, shown = self._now(), self._targets
            since = int(step) if version == self._version and step.isdecimal() and len(step) < 20 else 0
            state = {"version": self._version, "cursor": f"{self._version}-{shown.step}", "now": now}
            state |= {"count": shown.count, "targets": shown.columns, "trails": shown.trails(since, now)}
            reports, clouds = dict(self._reports), list(self._sensors.values())
        tracking = [_values(status) for name, (_, status) in reports.items() if name.endswith(": tracking")]
        expected = dict.fromkeys(f"{name[1:]}: tracking" for name in self._trackers)
        notes = [_note(name, report, now) for name, report in (expected | reports).items()]
        return _json(state | {"sensors": site.sensor_rows(self._settings, clouds, tracking), "nodes": notes})


def _note(name: str, report: tuple[float, DiagnosticStatus] | None, now: float) -> dict[str, Any]:
    """A node's health, with the latest explanation of each fault that its message only names."""
    node = name.rpartition(": ")[0]
    if report is None or now - report[0] > _SILENT:
        return {"name": node, "ok": False, "text": "has stopped reporting" if report else "not found yet"}
    status, values = report[1], _values(report[1])
    parts = (f"{p}: {values[f'last {p}']}" if f"last {p}" in values else p for p in status.message.split("; "))
    return {"name": node, "ok": status.level == DiagnosticStatus.OK, "text": "; ".join(parts)}


def _values(status: DiagnosticStatus) -> dict[str, str]:
    return {entry.key: entry.value for entry in status.values}


def _json(content: Any) -> bytes:
    return json.dumps(content, separators=(",", ":"), allow_nan=False).encode()
