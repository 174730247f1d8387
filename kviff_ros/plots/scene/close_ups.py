"""A magnified panel for each target, since a cloud can be a thousandth as wide as the site."""

import math
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.figure import Figure

from kviff_ros.models.floor_plan import FloorPlan
from kviff_ros.plots.scene.history import Snapshot
from kviff_ros.plots.scene.layers import Layers, frame_equally
from kviff_ros.plots.style import GRID, INK, MUTED, PAPER, shortened, target_colour
from kviff_ros.plots.zoom import round_up

MOST = 16
_GAP = 0.008
_TAIL = 8  # Points of a trail. Earlier ones would scribble over the cloud.

Box = tuple[float, float, float, float]


class CloseUps:
    """A grid of panels in a box of the figure. A target keeps its panel, and the grid grows but never shrinks."""

    def __init__(self, figure: Figure, box: Box, unit: str) -> None:
        self._figure, self._box, self._unit = figure, box, unit
        self._panels: list[_Panel] = []
        self._plan: FloorPlan | None = None

    def set_floor(self, plan: FloorPlan | None) -> None:
        self._plan = plan
        for panel in self._panels:
            panel.layers.set_floor(plan)

    def floors(self) -> list[Artist]:
        """The plan in each panel, which moves with the target."""
        return [panel.layers.floor for panel in self._panels if panel.layers.floor is not None]

    def show(self, snapshot: Snapshot) -> None:
        self.make_room(len(snapshot.clouds))
        waiting = [target for target in snapshot.clouds if all(panel.target != target for panel in self._panels)]
        for panel in self._panels:
            if panel.target not in snapshot.clouds:
                panel.follow(waiting.pop(0) if waiting else None, snapshot.names)
            panel.show(snapshot)

    def make_room(self, targets: int) -> None:
        targets = min(max(targets, 1), MOST)
        if targets <= len(self._panels):
            return
        columns = math.ceil(math.sqrt(targets))
        rows = math.ceil(targets / columns)
        self._panels += [_Panel(self._figure, self._unit) for _ in range(rows * columns - len(self._panels))]
        left, bottom, width, height = self._box
        gap_y = _GAP * self._figure.get_figwidth() / self._figure.get_figheight()
        step_x, step_y = (width + _GAP) / columns, (height + gap_y) / rows
        for index, panel in enumerate(self._panels):
            row, column = divmod(index, columns)
            place = (left + column * step_x, bottom + (rows - 1 - row) * step_y, step_x - _GAP, step_y - gap_y)
            panel.axes.set_position(place)
        self.set_floor(self._plan)


class _Panel:
    def __init__(self, figure: Figure, unit: str) -> None:
        self.target: int | None = None
        self.axes = axes = figure.add_axes((0, 0, 1, 1), facecolor=PAPER)
        self._unit, self._half = unit, 0.0
        axes.xaxis.set_visible(False)  # A scale bar says the same as ticks, and is much quicker to draw.
        axes.yaxis.set_visible(False)
        axes.spines[:].set_color(GRID)
        self.layers = Layers(axes, close=True)
        on_top: dict[str, Any] = {"transform": axes.transAxes, "zorder": 10}
        self._name = axes.text(0.035, 0.95, "", va="top", fontsize=11, fontweight="bold", **on_top)
        self._scale = axes.text(0.04, 0.085, "", fontsize=9, color=MUTED, **on_top)
        (self._bar,) = axes.plot([], [], color=INK, linewidth=1.6, solid_capstyle="butt", **on_top)

    def follow(self, target: int | None, names: dict[int, str]) -> None:
        self.target, self._half = target, 0.0
        self._name.set_text("" if target is None else shortened(names.get(target, f"Target {target}"), 13))
        self._name.set_color(target_colour(target or 0))

    def show(self, snapshot: Snapshot) -> None:
        cloud = None if self.target is None else snapshot.clouds[self.target]
        for artist in (*self.axes.collections, *self.axes.lines, *self.axes.images, self._scale):
            artist.set_visible(cloud is not None)
        if self.target is None or cloud is None or not np.isfinite(cloud.position).all():
            return
        tail = snapshot.trails[self.target][-_TAIL:]
        true = [trail[trail[:, 0] >= tail[0, 0]] for trail in snapshot.true_trails]
        truth = cloud.truth[None] if snapshot.names else snapshot.truth  # No other tag's truth can be this one's.
        self.layers.show({self.target: cloud}, {self.target: tail}, true, truth)
        radius = float(np.abs(cloud.ellipse - cloud.position).max())
        miss = float(np.nan_to_num(np.abs(cloud.truth - cloud.position)).max())
        needed = max(1.25 * radius, min(1.15 * miss, 5 * radius), 1e-12 * (1 + np.abs(cloud.position).max()))
        if not needed <= self._half <= 2.5 * needed:  # Zooming at every frame would make the picture pump.
            self._half = 1.25 * needed
        frame_equally(self.axes, cloud.position, np.full(2, self._half))
        width = float(np.ptp(self.axes.get_xlim()))
        length = round_up(width / 8)
        self._bar.set_data([0.04, 0.04 + length / width], [0.055, 0.055])
        self._scale.set_text(f"{length:g} {self._unit}")
