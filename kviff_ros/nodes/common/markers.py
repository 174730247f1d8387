"""Trails, 95% ellipses, labels and sensors for RViz."""

import math
from collections import deque
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from geometry_msgs.msg import Point
from std_msgs.msg import ColorRGBA, Header
from visualization_msgs.msg import Marker, MarkerArray

from kviff_ros.core.readings import Array
from kviff_ros.evaluation.scores import CHI2_95
from kviff_ros.nodes.common.messages import point
from kviff_ros.plots.colours import target_colour

TRAIL_LENGTH = 100
_TINY = 1e-12  # RViz refuses a scale of 0.


class Trails:
    """The recent positions of whatever is being drawn, by id. It knows which markers RViz has to be told to delete."""

    def __init__(self) -> None:
        self.points: dict[int, deque[Point]] = {}
        self._shown: set[tuple[str, int]] = set()

    def extend(self, positions: dict[int, Array], height: float) -> None:
        """Add a position to each trail, and forget those that got none."""
        self.points = {i: self.points.get(i) or deque(maxlen=TRAIL_LENGTH) for i in positions}
        for i, position in positions.items():
            self.points[i].append(point(position, height))

    def message(self, header: Header, markers: Iterable[Marker]) -> MarkerArray:
        """These markers, and a deletion for each that the last message had and this one has not."""
        markers = list(markers)
        shown = {(marker.ns, marker.id) for marker in markers}
        gone = [Marker(header=header, ns=ns, id=i, action=Marker.DELETE) for ns, i in sorted(self._shown - shown)]
        self._shown = shown
        return MarkerArray(markers=markers + gone)


def target_markers(header: Header, i: int, trail: Sequence[Point], covariance: Array, span: float) -> list[Marker]:
    """One target's markers, in a picture `span` wide."""
    colour, here = _colour(target_colour(i)), trail[-1]
    ellipse = _marker(header, "ellipses", i, Marker.CYLINDER, span / 1000, _colour(target_colour(i), alpha=0.35))
    variances, axes = np.linalg.eigh(covariance)
    ellipse.scale.x, ellipse.scale.y = (max(2 * math.sqrt(CHI2_95 * max(v, 0.0)), _TINY) for v in variances)
    half_angle = math.atan2(axes[1, 0], axes[0, 0]) / 2
    ellipse.pose.position = here
    ellipse.pose.orientation.z, ellipse.pose.orientation.w = math.sin(half_angle), math.cos(half_angle)
    label = _marker(header, "labels", i, Marker.TEXT_VIEW_FACING, 0.0, colour, text=str(i))
    label.pose.position, label.scale.z = Point(x=here.x + span / 40, y=here.y + span / 40, z=here.z), span / 30
    return [ellipse, label, *_line(header, "trails", i, trail, span / 300, colour)]


def covariance_of(ellipse: Marker) -> Array:
    """The covariance that an ellipse marker stands for."""
    angle = 2 * math.atan2(ellipse.pose.orientation.z, ellipse.pose.orientation.w)
    axes = np.array([[math.cos(angle), -math.sin(angle)], [math.sin(angle), math.cos(angle)]])
    return axes @ np.diag([ellipse.scale.x**2, ellipse.scale.y**2]) @ axes.T / (4 * CHI2_95)


def sensor_marker(header: Header, sensors: Array, span: float) -> Marker:
    """(m, 4) rows of x, y, z and value as cubes: the higher the value's rank, the brighter."""
    ranks = sensors[:, 3].argsort().argsort() / max(len(sensors) - 1, 1)
    marker = _marker(header, "sensors", 0, Marker.CUBE_LIST, span / 60, _colour("#ffffff"))
    marker.points = [Point(x=x, y=y, z=z) for x, y, z in sensors[:, :3].tolist()]
    marker.colors = [ColorRGBA(r=grey, g=grey, b=grey, a=1.0) for grey in (0.35 + 0.65 * ranks).tolist()]
    return marker


def truth_markers(header: Header, i: int, trail: Sequence[Point], span: float) -> list[Marker]:
    white = _colour("#ffffff", alpha=0.6)
    dot = _marker(header, "truth", i, Marker.SPHERE, span / 100, white)
    dot.pose.position = trail[-1]
    return [dot, *_line(header, "true trails", i, trail, span / 800, white)]


def _line(header: Header, ns: str, i: int, points: Sequence[Point], width: float, colour: ColorRGBA) -> list[Marker]:
    if len(points) < 2:  # RViz shows an error for a shorter strip.
        return []
    line = _marker(header, ns, i, Marker.LINE_STRIP, 0.0, colour, points=list(points))
    line.scale.x = width
    return [line]


def _marker(header: Header, ns: str, i: int, kind: int, size: float, colour: ColorRGBA, **fields: Any) -> Marker:
    marker = Marker(header=header, ns=ns, id=i, type=kind, color=colour, **fields)
    marker.scale.x = marker.scale.y = marker.scale.z = size
    return marker


def _colour(code: str, alpha: float = 1.0) -> ColorRGBA:
    r, g, b = (byte / 255 for byte in bytes.fromhex(code[1:]))
    return ColorRGBA(r=r, g=g, b=b, a=alpha)
