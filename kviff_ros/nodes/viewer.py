"""kviff_viewer: a tracker's topics drawn with Matplotlib, for people without RViz."""

import time
from collections import OrderedDict, deque
from collections.abc import Iterator, Set
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from nav_msgs.msg import OccupancyGrid
from rclpy.context import Context
from sensor_msgs.msg import PointCloud2
from visualization_msgs.msg import MarkerArray

from kviff_ros.core.errors import InputError
from kviff_ros.io.output import replacing
from kviff_ros.nodes.common import cdr, settings
from kviff_ros.nodes.common.arguments import Arguments
from kviff_ros.nodes.common.base import DEPTH, BaseNode, queued
from kviff_ros.nodes.common.markers import true_places
from kviff_ros.nodes.common.messages import LATCHED, decode_grid, decode_targets, records
from kviff_ros.parameters.node_declarations import VIEWER
from kviff_ros.plots.scene.figure import Scene
from kviff_ros.plots.scene.history import Moment
from kviff_ros.plots.scene.movie import Movie
from kviff_ros.plots.style import STILLS, VALUE_LABELS, check_suffix

_TICK = 0.05
PARTS = ("targets", "sensors", "truth")
_KEPT = 200  # Messages of each part. The truth runs ahead of a tracker that is behind.
_PATIENCE = 3  # Newer clouds of particles after which a frame does without a missing part.


class ViewerNode(BaseNode):
    """Draws in a window if one can be had, and saves a file when it finishes."""

    def __init__(self, arguments: Arguments, context: Context | None = None) -> None:
        super().__init__("kviff_viewer", arguments, context)
        values = settings.declare(self, arguments, VIEWER)
        self._window = None if values["headless"] else self._open_window()
        self._path = values["save"] or (str(Path("kviff.png").absolute()) if self._window is None else "")
        if self._path:
            check_picture_path(self._path)
        label, view = VALUE_LABELS[values.get("sensors.scale", "linear")], values.get("area", ())
        self._scene = Scene(values["title"], values["unit"], view if len(view) == 4 else None, label, self._window)
        self._sink: Movie | Scene = Movie(self._scene) if self._path.lower().endswith(".gif") else self._scene
        self._assembler = Assembler()
        tracker = self.resolve(values["tracker"], "tracker")
        self._topics = {part: f"{tracker}/{part}" for part in ("targets", "particles", "sensors")}
        self._topics["truth"] = "truth_markers"
        self._sources = {
            part: self.create_subscription(kind, self._topics[part], partial(self._on_message, part), DEPTH, raw=True)
            for part, kind in zip(self._topics, (PointCloud2, PointCloud2, PointCloud2, MarkerArray), strict=True)
        }
        self.create_subscription(OccupancyGrid, f"{tracker}/floor", self._on_floor, LATCHED)
        self._frames = self._drawn = 0
        self._next_drawing = 0.0
        if self._window is not None:
            self.create_steady_timer(_TICK, self._draw)

    def finish(self) -> None:
        self._window = None
        self._collect()
        self._take_frames(expected=set())
        if self._path and not self._frames:
            self.get_logger().warning(f"nothing came on {self._topics['targets']}, so {self._path} was not written")
        elif self._path:
            with replacing(self._path) as temporary:
                self._sink.save(temporary)
            self.get_logger().info(f"saved {self._frames} frames as {self._path}")

    def _open_window(self) -> Any:
        from matplotlib import pyplot

        with suppress(ImportError):  # MPLBACKEND names a toolkit that is not installed, or finds no display.
            figure = pyplot.figure("kviff", figsize=Scene.SIZE, dpi=90)
            if figure.canvas.required_interactive_framework:
                figure.canvas.mpl_connect("close_event", lambda _: setattr(self, "finished", True))
                figure.show()
                return figure
        self.get_logger().info("no window can be opened (no display, or no Tk or Qt); the picture is saved instead")
        return None

    def _on_floor(self, grid: OccupancyGrid) -> None:
        try:
            self._scene.set_floor(decode_grid(grid))
        except InputError as error:
            self.get_logger().warning(f"the floor plan is not drawn: {error}")

    def _on_message(self, part: str, message: bytes) -> None:
        self._assembler.add(part, message)
        self._collect()
        self._take_frames({part for part in PARTS if self.count_publishers(self._topics[part])})

    def _collect(self) -> None:
        """Take all that waits, so that no topic falls behind the others."""
        for part, subscription in self._sources.items():
            for message, _ in queued(subscription, DEPTH):
                self._assembler.add(part, message)

    def _take_frames(self, expected: Set[str]) -> None:
        for frame in self._assembler.frames(expected):
            self._sink.add(frame)
            self._frames += 1

    def _draw(self) -> None:
        if self._window is None or self.finished:
            return
        if self._drawn < self._frames and (started := time.monotonic()) >= self._next_drawing:
            self._drawn = self._frames
            self._scene.draw()
            self._window.canvas.draw()
            # Resting for half as long as a drawing takes lets the messages that came meanwhile be read.
            self._next_drawing = started + 1.5 * (time.monotonic() - started)
        self._window.canvas.flush_events()


def check_picture_path(path: str) -> None:
    """Refuse a file that could not be written, before the run instead of after it."""
    check_suffix(path, (*STILLS, ".gif"))
    if not Path(path).parent.is_dir() or Path(path).is_dir():
        reason = "it is a folder" if Path(path).is_dir() else f"there is no folder {Path(path).parent}"
        raise InputError(f"cannot write {path}: {reason}")


class Assembler:
    """Joins serialised messages by their stamps. The particles lead, because they go out least often."""

    def __init__(self) -> None:
        self._parts: dict[str, OrderedDict[float, bytes]] = {part: OrderedDict() for part in PARTS}
        self._particles: deque[tuple[float, bytes]] = deque()
        self._last = 0.0, 0

    def add(self, part: str, data: bytes) -> None:
        if (time := cdr.first_stamp(data, in_array=part == "truth")) is None:
            return
        if part != "particles":
            self._parts[part][time] = data
            if len(self._parts[part]) > _KEPT:
                self._parts[part].popitem(last=False)
        elif (time, len(data)) != self._last:  # Tags go out again and again while there is no news.
            self._last = time, len(data)
            self._particles.append((time, data))

    def frames(self, expected: Set[str]) -> Iterator[Moment]:
        """The frames that have each `expected` part, or have their targets and have waited long enough for the rest."""
        while self._particles:
            time, data = self._particles[0]
            if len(self._particles) <= _PATIENCE and any(time not in self._parts[part] for part in expected):
                return
            self._particles.popleft()
            if time in self._parts["targets"]:
                yield _frame(time, data, *(self._parts[part].get(time) for part in PARTS))


def _frame(time: float, particles: bytes, targets: Any, sensors: Any, truth: Any) -> Moment:
    table, dots = decode_targets(cdr.read_cloud(targets)), records(cdr.read_cloud(particles))
    dot_positions = np.column_stack([dots["x"], dots["y"]]).astype(float)
    readings = np.frombuffer(cdr.read_cloud(sensors).data if sensors else b"", "<f8").reshape(-1, 4)
    return Moment(
        time,
        table,
        particles=[dot_positions[dots["target"] == i] for i in table.ids],
        sensor_positions=readings[:, :3],
        sensor_values=readings[:, 3],
        truth=true_places(truth) if truth else {},
    )
