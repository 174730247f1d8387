"""Trails, 95% ellipses, labels and sensors for RViz, built from arrays."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from std_msgs.msg import Header
from visualization_msgs.msg import Marker

from kviff_ros.core.estimate import ellipses
from kviff_ros.core.readings import Array
from kviff_ros.nodes.common.cdr import LOOK, POINT_BYTES, PackedMarker, marker_array, read_markers
from kviff_ros.plots.style import COLOURS

CROWD = 30  # More targets than this share their markers, since RViz makes an object of each and draws it by itself.
WHITE, GREY = np.ones(3), np.full(3, 0.55)
_TRAIL = 100  # points
_TINY = 1e-12  # RViz refuses a scale of 0.
_PALETTE = np.array([list(bytes.fromhex(code[1:])) for code in COLOURS]) / 255
_ARMS = np.array([[1, 0, 0], [0, 1, 0], [-1, 0, 0], [0, -1, 0]])


class Drawing:
    """What one MarkerArray topic shows. It keeps the trails, and knows which markers RViz has to be told to delete.

    Places are (k, 3), and `span` is the width of the picture, which sets the markers' sizes.
    """

    def __init__(self) -> None:
        self._trails: dict[int, bytes] = {}
        self._shown: set[tuple[str, int]] = set()

    @property
    def empty(self) -> bool:
        return not self._shown

    def extend_trails(self, ids: Sequence[int], places: Array) -> None:
        """Add each new place to its trail, and forget the trails of other ids. A crowd has none."""
        before, self._trails = self._trails, {}
        if len(ids) <= CROWD:
            for i, point in zip(ids, _packed(places), strict=True):
                trail = before.get(i, b"")
                self._trails[i] = (trail if trail.endswith(point) else trail + point)[-_TRAIL * POINT_BYTES :]

    def forget_trails(self) -> None:
        self._trails = {}

    def targets(
        self, ids: Sequence[int], labels: Sequence[str], places: Array, covariances: Array, span: float
    ) -> list[PackedMarker]:
        """Each target's label, dot, ellipse and trail. A crowd gets only dots and smaller labels."""
        colours = 0.75 * colours_of(ids) + 0.25  # The palette was made for a light background.
        size = span / 30 / math.sqrt(max(len(ids) / 16, 1.0))
        texts = _looks(len(ids), (size / 3, 0.0, size), colours, 1.0, places + np.array([0.9, 0.9, 0.1]) * size)
        rows = zip(ids, _packed(texts), labels, strict=True)
        drawn = [PackedMarker("labels", i, Marker.TEXT_VIEW_FACING, look, text=text) for i, look, text in rows]
        axes = ellipses(covariances)
        dotted = (axes[:, 0] > span / 20) | (len(ids) > CROWD)  # A dot would hide a small cloud.
        dots = places[dotted] + np.array([0.0, 0.0, size / 20])
        drawn += shape("estimates", 0, Marker.POINTS, dots, size / 3 + span / 300, colours[dotted])
        if len(ids) > CROWD:
            return drawn
        looks = _looks(len(ids), span / 1000, colours, 0.1, places)
        looks["scale"][:, :2] = np.maximum(2 * axes[:, :2], _TINY)
        looks["orientation"][:, 2], looks["orientation"][:, 3] = np.sin(axes[:, 2] / 2), np.cos(axes[:, 2] / 2)
        for i, look, colour in zip(ids, _packed(looks), colours, strict=True):
            drawn.append(PackedMarker("ellipses", i, Marker.CYLINDER, look))
            drawn += shape("trails", i, Marker.LINE_STRIP, self._trail(i), span / 400, colour, 0.7)
        return drawn

    def truth(self, ids: Sequence[int], names: Sequence[str], places: Array, span: float) -> list[PackedMarker]:
        """Cross-hairs that leave the cloud free, or dots for a crowd. The spheres' text names targets for programs."""
        dots = _packed(_looks(len(ids), span / 1000, WHITE, 0.6, places))
        rows = zip(ids, dots, names, strict=True)
        drawn = [PackedMarker("truth", i, Marker.SPHERE, look, text=name) for i, look, name in rows]
        if len(ids) > CROWD:
            return drawn + shape("true places", 0, Marker.POINTS, places, span / 400, WHITE)
        ends = places[:, None, None] + _ARMS[:, None] * span * np.array([[0.012], [0.024]])
        drawn += shape("true places", 0, Marker.LINE_LIST, ends.reshape(-1, 3), span / 550, 0.8 * WHITE)
        for i in self._trails:
            drawn += shape("true trails", i, Marker.LINE_STRIP, self._trail(i), span / 900, WHITE, 0.4)
        return drawn

    def message(self, header: Header, markers: list[PackedMarker]) -> bytes:
        """These markers, and a deletion for each that the last message had and this one has not."""
        shown = {(marker.ns, marker.id) for marker in markers}
        gone = [PackedMarker(ns, i, 0, action=Marker.DELETE) for ns, i in sorted(self._shown - shown)]
        self._shown = shown
        return marker_array(header, markers + gone)

    def _trail(self, target: int) -> Array:
        return np.frombuffer(self._trails.get(target, b""), "<f8").reshape(-1, 3)


def colours_of(ids: Sequence[int]) -> Array:
    """(k, 3) red, green and blue from 0 to 1."""
    return _PALETTE[np.array(ids, int) % len(_PALETTE)]


def lifted(positions: Array, height: Array | float) -> Array:
    """(k, 3) places from (k, 2) positions."""
    return np.column_stack([positions, np.broadcast_to(height, len(positions))]).astype("<f8")


def shape(
    ns: str, number: int, kind: int, points: Array, size: float, colour: Array, alpha: float = 1.0
) -> list[PackedMarker]:
    """A marker of (n, 3) points, in one (3,) colour or in (n, 3). None where RViz would show an error for too few."""
    is_line = kind in (Marker.LINE_LIST, Marker.LINE_STRIP)
    if len(points) < 1 + is_line:
        return []
    scale = size, 0.0 if is_line else size, size if kind == Marker.CUBE_LIST else 0.0
    each = b"" if colour.ndim == 1 else np.column_stack([colour, np.ones(len(colour))]).astype("<f4").tobytes()
    look = _looks(1, scale, WHITE if each else colour, alpha).tobytes()
    return [PackedMarker(ns, number, kind, look, points.astype("<f8").tobytes(), each)]


def label(ns: str, number: int, text: str, place: Array, size: float, colour: Array) -> PackedMarker:
    """RViz 2 takes the width of a space from scale.x."""
    look = _looks(1, (size / 3, 0.0, size), colour, 1.0, place).tobytes()
    return PackedMarker(ns, number, Marker.TEXT_VIEW_FACING, look, text=text)


def sensor_markers(sensors: Array, span: float) -> list[PackedMarker]:
    """(m, 4) rows of x, y, z and value as cubes: the higher the value's rank, the brighter."""
    brightness = 0.35 + 0.65 * sensors[:, 3:].argsort(axis=0).argsort(axis=0) / max(len(sensors) - 1, 1)
    return shape("sensors", 0, Marker.CUBE_LIST, sensors[:, :3], span / 120, brightness * WHITE)


def _looks(
    count: int, scale: float | tuple[float, ...], colours: Array, alpha: float = 1.0, places: Array | float = 0.0
) -> NDArray[np.void]:
    looks = np.zeros(count, LOOK)
    looks["position"], looks["orientation"][:, 3], looks["scale"] = places, 1.0, scale
    looks["colour"][:, :3], looks["colour"][:, 3] = colours, alpha
    return looks


def _packed(rows: NDArray[np.void] | Array) -> list[bytes]:
    data, size = rows.tobytes(), rows[:1].nbytes
    return [data[at : at + size] for at in range(0, len(data), size or 1)]


def true_places(data: bytes) -> dict[str, Array]:
    """The (2,) position of each target, by name, in a serialised message of `Drawing.truth`."""
    dots = (marker for marker in read_markers(data) if (marker.ns, marker.action) == ("truth", Marker.ADD))
    return {dot.text or str(dot.id): np.frombuffer(dot.look, LOOK)["position"][0, :2] for dot in dots}
