"""Magnified panels beside the site, since a cloud can be a thousandth as wide as the picture."""

import math
from collections.abc import Mapping

import numpy as np
from visualization_msgs.msg import Marker

from kviff_ros.core.estimate import TargetTable
from kviff_ros.core.readings import Array
from kviff_ros.nodes.common.cdr import PackedMarker
from kviff_ros.nodes.common.markers import GREY, WHITE, colours_of, label, lifted, shape
from kviff_ros.plots.zoom import magnification

MOST = 16
PARTICLES = 250  # Of each cloud. More would only hide each other.
_SHOWN = 95  # The percentile of a cloud's particles that must fit its panel.
_ROOM = 0.41  # Of a panel's side, from the estimate to the edge of what is drawn. The title stands above.
_SQUARE = np.array([[-1.0, -1.0], [1.0, -1.0], [1.0, 1.0], [-1.0, 1.0], [-1.0, -1.0]])


class CloseUps:
    """Two panels for each target, both centred on its estimate.

    The first shows the prediction and what the Kalman step made of it. The second, closer, shows what the flow made of
    that. An update with no Kalman step goes from the prediction straight to its result.
    """

    def __init__(self) -> None:
        self._factors: dict[tuple[int, int], float] = {}

    def markers(self, table: TargetTable, clouds: Mapping[str, Array], box: Array) -> list[PackedMarker]:
        """The panels of the first `MOST` targets, filling a (2, 2) box from its top."""
        ids = table.ids[:MOST].tolist()
        columns = max(math.ceil(math.sqrt(len(ids) / 4)), 1)
        side = float(box[1, 0] - box[0, 0]) / (2 * columns)
        panels = (("predicted", "kalman"), ("kalman", "particles"))
        if "kalman" not in clouds:
            panels = (("predicted", "particles"), ("", "particles"))
        before, self._factors = self._factors, {}
        drawn = _legend(box, "kalman" in clouds)
        for row, (target, colour) in enumerate(zip(ids, colours_of(ids), strict=True)):
            shades = {"predicted": GREY, "kalman": WHITE, "particles": colour}
            for part, stages in enumerate(panels):
                offsets = {stage: clouds[stage][row] - table.positions[row] for stage in stages if stage in clouds}
                reach = max(np.percentile(np.abs(cloud).max(axis=1), _SHOWN) for cloud in offsets.values())
                factor = magnification(float(np.nan_to_num(reach)), _ROOM * side, before.get((target, part), 0.0))
                self._factors[target, part], number = factor, 2 * row + part
                place = np.array([2 * (row % columns) + part + 0.5, -(row // columns) - 0.5])
                centre = np.array([box[0, 0], box[1, 1]]) + side * place
                for layer, (stage, cloud) in enumerate(offsets.items()):
                    dots = factor * cloud[np.abs(factor * cloud).max(axis=1) < _ROOM * side]
                    points = lifted(centre - [0.0, 0.06 * side] + dots, layer * side / 100)
                    drawn += shape(stage, number, Marker.POINTS, points, side / 70, shades[stage])
                frame = lifted(centre + 0.48 * side * _SQUARE, 0.0)
                drawn += shape("frames", number, Marker.LINE_STRIP, frame, side / 120, colour)
                corner = lifted(centre[None] + [0.0, 0.42 * side], side / 50)[0]
                drawn.append(label("titles", number, f"target {target}, x{factor:g}", corner, side / 11, WHITE))
        return drawn


def _legend(box: Array, has_kalman: bool) -> list[PackedMarker]:
    """A line above the panels. RViz's font has no arrow and no multiplication sign."""
    width = float(box[1, 0] - box[0, 0])
    words = {"grey: predicted": GREY, "white: Kalman step": WHITE, "colour: flow": colours_of([1])[0]}
    if not has_kalman:
        words = {"grey: predicted": GREY, "colour: updated": colours_of([1])[0]}
    places = lifted(box[1] + width * np.array([[-0.86, 0.04], [-0.49, 0.04], [-0.13, 0.04]]), 0.0)
    return [label("legend", n, text, places[n], width / 23, words[text]) for n, text in enumerate(words)]
