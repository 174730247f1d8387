"""Trails, 95% ellipses, labels and sensors for RViz, built from arrays."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from std_msgs.msg import Header
from visualization_msgs.msg import Marker

from kviff_ros.core.readings import Array
from kviff_ros.evaluation.scores import CHI2_95
from kviff_ros.nodes.common.cdr import LOOK, POINT_BYTES, PackedMarker, marker_array
from kviff_ros.plots.colours import COLOURS

TRAIL_LENGTH = 100
TRAIL_POINTS = 5_000  # Of all trails together, so that a crowd gets shorter ones.
_SHORTEST_TRAIL = 10  # A crowd that would leave fewer points to each gets none.
_CROWD = 30  # Past this many targets, labels shrink so that together they cover no more of the picture.
_TINY = 1e-12  # RViz refuses a scale of 0.
_PALETTE = np.array([list(bytes.fromhex(code[1:])) for code in COLOURS]) / 255
_WHITE = np.ones(3)


class Drawing:
    """What one MarkerArray topic shows. It keeps the trails, and knows which markers RViz has to be told to delete."""

    def __init__(self) -> None:
        self._trails: dict[int, bytes] = {}
        self._shown: set[tuple[str, int]] = set()

    @property
    def empty(self) -> bool:
        return not self._shown

    def extend_trails(self, ids: Sequence[int], places: Array) -> None:
        """Add each new position to its trail, and forget the trails of other ids."""
        length, before = min(TRAIL_LENGTH, TRAIL_POINTS // max(len(ids), 1)), self._trails
        self._trails = {}
        if length >= _SHORTEST_TRAIL:
            for i, point in zip(ids, _packed(places), strict=True):
                trail = before.get(i, b"")
                self._trails[i] = (trail if trail.endswith(point) else trail + point)[-length * POINT_BYTES :]

    def forget_trails(self) -> None:
        self._trails = {}

    def trail_points(self) -> Array:
        return np.frombuffer(b"".join(self._trails.values()), "<f8").reshape(-1, 3)[:, :2]

    def targets(
        self, ids: Sequence[int], labels: Sequence[str], places: Array, covariances: Array, span: float
    ) -> list[PackedMarker]:
        """The targets' markers, in a picture `span` wide."""
        colours = _PALETTE[np.array(ids, int) % len(_PALETTE)]
        ellipses = _looks(len(ids), span / 1000, colours, 0.35, places)
        variances, axes = np.linalg.eigh(covariances)
        ellipses["scale"][:, :2] = np.maximum(2 * np.sqrt(CHI2_95 * variances.clip(0)), _TINY)
        half_angles = np.arctan2(axes[:, 1, 0], axes[:, 0, 0]) / 2
        ellipses["orientation"][:, 2], ellipses["orientation"][:, 3] = np.sin(half_angles), np.cos(half_angles)
        size = span / 30 / math.sqrt(max(len(ids) / _CROWD, 1.0))
        texts = _looks(len(ids), (0.0, 0.0, size), colours, 1.0, places + np.array([0.75, 0.75, 0.0]) * size)
        cylinder, facing = Marker.CYLINDER, Marker.TEXT_VIEW_FACING
        drawn = [PackedMarker("ellipses", i, cylinder, look) for i, look in zip(ids, _packed(ellipses), strict=True)]
        for i, look, label in zip(ids, _packed(texts), labels, strict=True):
            drawn.append(PackedMarker("labels", i, facing, look, text=label))
        return drawn + self._lines("trails", ids, _looks(len(ids), (span / 300, 0.0, 0.0), colours))

    def truth(self, ids: Sequence[int], names: Sequence[str], places: Array, span: float) -> list[PackedMarker]:
        """RViz does not show a sphere's text, which names the true target for other readers."""
        dots = _packed(_looks(len(ids), span / 100, _WHITE, 0.6, places))
        rows = zip(ids, dots, names, strict=True)
        drawn = [PackedMarker("truth", i, Marker.SPHERE, look, text=name) for i, look, name in rows]
        return drawn + self._lines("true trails", ids, _looks(len(ids), (span / 800, 0.0, 0.0), _WHITE, 0.6))

    def message(self, header: Header, markers: list[PackedMarker]) -> bytes:
        """These markers, and a deletion for each that the last message had and this one has not."""
        shown = {(marker.ns, marker.id) for marker in markers}
        gone = [PackedMarker(ns, i, 0, action=Marker.DELETE) for ns, i in sorted(self._shown - shown)]
        self._shown = shown
        return marker_array(header, markers + gone)

    def _lines(self, ns: str, ids: Sequence[int], looks: NDArray[np.void]) -> list[PackedMarker]:
        if not self._trails:
            return []
        return [
            PackedMarker(ns, i, Marker.LINE_STRIP, look, self._trails[i])
            for i, look in zip(ids, _packed(looks), strict=True)
            if len(self._trails.get(i, b"")) > POINT_BYTES  # RViz shows an error for a strip of one point.
        ]


def lifted(positions: Array, height: Array | float) -> Array:
    """(k, 3) places from (k, 2) positions."""
    return np.column_stack([positions, np.broadcast_to(height, len(positions))]).astype("<f8")


def sensor_marker(sensors: Array, span: float) -> PackedMarker:
    """(m, 4) rows of x, y, z and value as cubes: the higher the value's rank, the brighter."""
    colours = np.ones((len(sensors), 4), "<f4")
    colours[:, :3] = 0.35 + 0.65 * sensors[:, 3:].argsort(axis=0).argsort(axis=0) / max(len(sensors) - 1, 1)
    look, points = _looks(1, span / 60, _WHITE).tobytes(), sensors[:, :3].astype("<f8").tobytes()
    return PackedMarker("sensors", 0, Marker.CUBE_LIST, look, points, colours.tobytes())


def looks_of(markers: Sequence[PackedMarker]) -> NDArray[np.void]:
    return np.frombuffer(b"".join(marker.look for marker in markers), LOOK)


def covariances_of(ellipses: NDArray[np.void]) -> Array:
    """The (k, 2, 2) covariances that ellipses of these looks stand for."""
    angles = 2 * np.arctan2(ellipses["orientation"][:, 2], ellipses["orientation"][:, 3])
    turns = np.stack([np.cos(angles), -np.sin(angles), np.sin(angles), np.cos(angles)], axis=1).reshape(-1, 2, 2)
    axes = turns * ellipses["scale"][:, None, :2]
    return axes @ axes.swapaxes(1, 2) / (4 * CHI2_95)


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
