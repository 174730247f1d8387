"""kviff_web: subscribes to trackers, and answers the page's requests. It publishes nothing and calls no service."""

import base64
import math
import secrets
import threading
import time
import zlib
from functools import partial
from typing import Any
from urllib.parse import parse_qs

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus
from nav_msgs.msg import OccupancyGrid
from rclpy.context import Context
from sensor_msgs.msg import PointCloud2
from visualization_msgs.msg import MarkerArray

from kviff_ros.core.errors import InputError
from kviff_ros.core.estimate import TargetTable
from kviff_ros.core.readings import Readings
from kviff_ros.io.messages.cloud import decode_cloud
from kviff_ros.nodes.common import cdr, settings
from kviff_ros.nodes.common.arguments import Arguments
from kviff_ros.nodes.common.base import BaseNode
from kviff_ros.nodes.common.markers import true_places
from kviff_ros.nodes.common.messages import LATCHED, decode_grid, decode_targets
from kviff_ros.nodes.tracker.diagnostics import LoggedFaults
from kviff_ros.nodes.web import site, targets
from kviff_ros.nodes.web.feed import STAGES, Arrival, Feed
from kviff_ros.nodes.web.pictures import Images
from kviff_ros.nodes.web.server import Server, as_json, static_routes
from kviff_ros.parameters.bridge_declarations import WEB

LINGER = 15.0  # Seconds after a page's last request for which the node still subscribes to what it asked for.
FIRST_WAIT = 2.0  # Seconds. A tracker's diagnostics come once a second.
_GROUPS = {
    "state": ("targets", "sensor_points", "diagnostics"),
    "particles": ("particles", "streamlines", "truth"),
    "stages": STAGES,
}
_DEPTH = 5  # Clouds that wait for the executor. One of each topic would seldom be of the same update.
_QUIET = 20.0  # The least seconds without news after which no sensor counts as well.
_DAY = 86_400.0  # A stamp that is older than this is not on the node's clock.


class WebNode(BaseNode):
    """Subscribes only to what a page is asking for, so with no browser it costs itself and the tracker nothing.

    The executor's thread keeps the messages and the server's threads read them, under one lock.

    Attributes:
        url: Where the page is.
    """

    def __init__(self, arguments: Arguments, context: Context | None = None) -> None:
        super().__init__("kviff_web", arguments, context)
        values = settings.declare(self, arguments, WEB)
        self._faults = LoggedFaults(self)
        self._lock = threading.Lock()
        self._start = time.monotonic()
        self._settings = settings.site_of(values)
        self._images = Images()
        self._site = site.site_description(self._settings, values["web.title"], self._images, self._faults)
        self._version = secrets.token_hex(4)
        self._trackers = [self.resolve(name, "tracker") for name in values["tracker"]]
        self._feeds = [Feed() for _ in self._trackers]
        self._read: dict[int, tuple[Any, ...]] = {}
        self._tables: dict[int, tuple[TargetTable, float]] = {}
        self._targets = targets.Targets()
        self._reports: dict[str, tuple[float, DiagnosticStatus]] = {}
        self._asked = dict.fromkeys(_GROUPS, -math.inf)
        self._listening: dict[str, list[Any]] = {}
        self._wake = self.create_guard_condition(self._follow_requests)
        self._lapse = self.create_steady_timer(LINGER / 3, self._follow_requests)
        for tracker in self._trackers:
            for floor in range(len(self._site["floors"])):
                topic = f"{tracker}/floor_{floor}" if floor else f"{tracker}/floor"
                self.create_subscription(OccupancyGrid, topic, partial(self._on_plan, floor), LATCHED)
        routes = static_routes() | {"/state.json": self._state, "/particles.bin": self._particles}
        routes |= {"/site.json": lambda _: as_json(self._site), "/streamlines.bin": lambda _: self._streamlines()}
        routes |= {Images.ROUTE: self._images.get, "/floor.png": self._lowest_plan}
        server = Server(values["web.host"], values["web.port"], values["web.names"], routes)
        self.opened.callback(server.close)
        self.url = server.url
        self.get_logger().info(f"the page is at {self.url}")
        if not server.private:
            self.get_logger().warning("web.host is not loopback: whoever can reach it sees every target, with no login")
        if values["web.open"]:
            server.open_browser()

    def _now(self) -> float:
        return time.monotonic() - self._start

    def _ask_for(self, *groups: str, once: bool = False) -> None:
        """A program that asks only `once`, unlike the page, waits for the first messages of new subscriptions."""
        self._asked |= dict.fromkeys(groups, self._now())
        if not self._listening.keys() >= set(groups):
            self._wake.trigger()
            time.sleep(FIRST_WAIT if once else 0.0)

    def _follow_requests(self) -> None:
        for group, parts in _GROUPS.items():
            wanted = self._now() - self._asked[group] < LINGER
            if wanted and group not in self._listening:
                self._listening[group] = [each for part in parts for each in self._subscribe(part)]
            elif not wanted and group in self._listening:
                for subscription in self._listening.pop(group):
                    self.destroy_subscription(subscription)
                self._forget(parts)

    def _subscribe(self, part: str) -> list[Any]:
        if part == "diagnostics":
            return [self.create_subscription(DiagnosticArray, "/diagnostics", self._on_diagnostics, 100)]
        drawn = part in ("truth", "streamlines")
        subscriptions = []
        for tracker, feed in zip(self._trackers, self._feeds, strict=True):
            topic = f"{tracker.rpartition('/')[0]}/truth_markers" if part == "truth" else f"{tracker}/{part}"
            kind, keep = MarkerArray if drawn else PointCloud2, partial(self._keep, feed, part)
            subscriptions.append(self.create_subscription(kind, topic, keep, _DEPTH, raw=True))
        return subscriptions

    def _forget(self, parts: tuple[str, ...]) -> None:
        with self._lock:
            for feed in self._feeds:
                for part in parts:
                    feed.forget(part)
            if "targets" in parts:
                self._read, self._tables, self._reports = {}, {}, {}
                self._targets.update({}, self._now())

    def _keep(self, feed: Feed, part: str, data: bytes) -> None:
        if (stamp := cdr.first_stamp(data, in_array=part in ("truth", "streamlines"))) is None:
            return
        with self._lock:
            # The first message may repeat old news, and only its stamp can say so.
            age = 0.0 if feed.newest(part) else self.seconds() - stamp
            feed.add(part, stamp, self._now() - (age if 0 < age < _DAY else 0.0), data)

    def _on_plan(self, floor: int, grid: OccupancyGrid) -> None:
        try:
            plan = self._images.of_plan(decode_grid(grid))
        except InputError as error:
            self._faults.report("bad message", f"a floor plan: {error}")
            return
        if plan != self._site["floors"][floor]["plan"]:
            self._site["floors"][floor]["plan"] = plan
            self._site["floor"] = self._site["floors"][0]["plan"]
            self._version = secrets.token_hex(4)

    def _on_diagnostics(self, message: DiagnosticArray) -> None:
        """Keep the trackers' reports, and that of the bridge beside them."""
        bridges = (f"{tracker.rpartition('/')[0]}/kviff_mqtt" for tracker in self._trackers)
        wanted = {f"{name[1:]}: tracking" for name in self._trackers} | {f"{name[1:]}: bridge" for name in bridges}
        with self._lock:
            self._reports |= {status.name: (self._now(), status) for status in message.status if status.name in wanted}

    def _lowest_plan(self, _query: str) -> bytes:
        return self._images.get(self._site["floor"]["src"].partition("?")[2]) if self._site["floor"] else b""

    def _particles(self, _query: str) -> bytes:
        self._ask_for("state", "particles", once=True)
        with self._lock:
            return self._cloud(self._moments(), "particles")

    def _streamlines(self) -> bytes:
        """x, y and z of both ends of each segment, as little-endian doubles."""
        with self._lock:
            arrival = self._feeds[0].newest("streamlines")
        return b"".join(marker.points for marker in cdr.read_markers(arrival.message)) if arrival else b""

    def _state(self, query: str) -> bytes:
        """The query is the `cursor` of the page's last answer, which says what it has of the trails.

        `&particles` adds the clouds and the truth, and `&stages=ID,ID` the stages of those targets' last update.
        """
        cursor, _, rest = query.partition("&")
        version, _, step = cursor.partition("-")
        extras = parse_qs(rest, keep_blank_values=True)
        self._ask_for("state", *extras.keys() & _GROUPS.keys(), once=not query)
        state: dict[str, Any] = {"streamlines": zlib.crc32(self._streamlines()) if "particles" in extras else None}
        with self._lock:
            now, shown, moments = self._now(), self._targets, self._moments()
            since = int(step) if version == self._version and step.isdecimal() and len(step) < 20 else 0
            state |= {"version": self._version, "cursor": f"{self._version}-{shown.step}", "now": now}
            state |= {"count": shown.count, "targets": shown.columns, "trails": shown.trails(since, now)}
            clouds = {"particles": self._cloud(moments, "particles")} if "particles" in extras else {}
            if "stages" in extras:
                ids = [float(word) for word in extras["stages"][0].split(",") if word.isdecimal()]
                clouds |= {stage: self._cloud(moments, stage, ids) for stage in STAGES}
            reports = dict(self._reports)
            heard = [arrival for feed in self._feeds if (arrival := feed.newest("sensor_points"))]
        state["clouds"] = {part: base64.b64encode(points).decode() for part, points in clouds.items()}
        truth = true_places(moments[0]["truth"].message) if clouds and "truth" in moments.get(0, ()) else {}
        state["truth"] = [(name, x, y) for name, (x, y) in truth.items() if math.isfinite(x + y)]
        latest = max((arrival.time for arrival in heard), default=now)
        state["quiet"] = now - latest > max(self._settings.sensors.timeout, _QUIET)
        tracking = [site.values_of(status) for name, (_, status) in reports.items() if name.endswith(": tracking")]
        state["sensors"] = site.sensor_rows(self._settings, self._readings(heard), tracking, state["quiet"])
        expected = dict.fromkeys(f"{name[1:]}: tracking" for name in self._trackers)
        return as_json(state | {"nodes": [site.note(*pair, now) for pair in (expected | reports).items()]})

    def _moments(self) -> dict[int, dict[str, Arrival]]:
        """Each tracker's messages of one update. The targets are brought up to it."""
        moments, before = {}, dict(self._read)
        for tracker, feed in enumerate(self._feeds):
            if not (moment := feed.moment(self._now())):
                continue
            stamp, moments[tracker] = moment
            arrival = self._read[tracker] = moments[tracker]["targets"]
            try:
                if arrival != before.get(tracker):
                    self._tables[tracker] = decode_targets(cdr.read_cloud(arrival.message)), arrival.time - stamp
            except InputError as error:
                self._faults.report("bad message", f"{self._trackers[tracker]}/targets: {error}")
        if self._read != before:
            self._targets.update(self._tables, self._now())
        return moments

    def _cloud(self, moments: dict[int, dict[str, Arrival]], part: str, ids: list[float] | None = None) -> bytes:
        clouds = [(tracker, parts[part].message) for tracker, parts in moments.items() if part in parts]
        try:
            return b"".join(targets.particle_bytes(tracker, cdr.read_cloud(data), ids) for tracker, data in clouds)
        except InputError as error:
            self._faults.report("bad message", f"~/{part}: {error}")
            return b""

    def _readings(self, heard: list[Arrival]) -> list[Readings]:
        try:
            clouds = [cdr.read_cloud(arrival.message) for arrival in heard]
            return [decode_cloud(cloud, 0.0) for cloud in clouds if cloud.width]
        except InputError as error:
            self._faults.report("bad message", f"~/sensor_points: {error}")
            return []
