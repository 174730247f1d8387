"""The marks that the field and the close-ups share: truth, trails, particles, ellipses and means."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgba
from matplotlib.image import AxesImage

from kviff_ros.core.readings import Array
from kviff_ros.models.floor_plan import FloorPlan
from kviff_ros.plots.floor import draw_floor
from kviff_ros.plots.scene.history import Cloud
from kviff_ros.plots.style import INK, target_colour

TRUE_DASHES = (0, (3, 2))


class Layers:
    """Artists that are made once and then only given new data, which keeps a redraw quick."""

    def __init__(self, axes: Axes, close: bool) -> None:
        self._axes, self._alpha = axes, 0.35 if close else 0.9
        self.floor: AxesImage | None = None
        self._trails = LineCollection([], linewidths=1.2 if close else 2.4, capstyle="round", zorder=3)
        self._true_trails = LineCollection([], colors=INK, linewidths=0.8, linestyles=[TRUE_DASHES], zorder=4)
        self._true_trails.set_alpha(0.3 if close else 0.55)
        self._ellipses = LineCollection([], linewidths=1.8 if close else 1.4, zorder=6)
        for lines in (self._trails, self._true_trails, self._ellipses):
            axes.add_collection(lines, autolim=False)
        self._particles = axes.scatter([], [], s=9 if close else 5, linewidths=0, zorder=5)
        self._means = axes.scatter([], [], s=70, edgecolors="white", linewidths=1.3, zorder=7)
        size = 13 if close else 7
        (self._truth,) = axes.plot([], [], "+", color=INK, markersize=size, markeredgewidth=size / 7, zorder=8)

    def set_floor(self, plan: FloorPlan | None) -> None:
        if self.floor is not None:
            self.floor.remove()
        self.floor = draw_floor(self._axes, plan)

    def show(self, clouds: dict[int, Cloud], trails: dict[int, Array], true: list[Array], truth: Array) -> None:
        colours = [target_colour(target) for target in clouds]
        self._trails.set_segments([broken(trail)[:, 1:3] for trail in trails.values()])
        self._trails.set_color([to_rgba(target_colour(t), self._alpha if t in clouds else 0.3) for t in trails])
        self._true_trails.set_segments([broken(trail)[:, 1:3] for trail in true])
        self._ellipses.set_segments([cloud.ellipse for cloud in clouds.values()])
        self._ellipses.set_color(colours)
        self._particles.set_offsets(np.concatenate([np.empty((0, 2)), *(c.particles for c in clouds.values())]))
        shades = np.array([to_rgba(colour, 0.45) for colour in colours]).reshape(-1, 4)
        self._particles.set(facecolor=shades.repeat([len(cloud.particles) for cloud in clouds.values()], axis=0))
        self._means.set_offsets(np.reshape([cloud.position for cloud in clouds.values()], (-1, 2)))
        self._means.set_facecolor(colours)
        self._truth.set_data(*truth.T)


def broken(trail: Array) -> Array:
    """Rows that start with a time, with a row of NaN in each long pause, so that no line is drawn across it."""
    steps = np.diff(trail[:, 0])
    if len(steps) < 3:
        return trail
    return np.insert(trail, np.flatnonzero(steps > max(10 * float(np.median(steps)), 2.0)) + 1, np.nan, axis=0)


def frame_equally(axes: Axes, centre: Array, half: Array) -> None:
    """Show at least `half` to each side of `centre`, at one scale on both axes, without resizing the axes."""
    pixels = axes.bbox.size
    half = pixels * (half / pixels).max()
    axes.set(xlim=(centre[0] - half[0], centre[0] + half[0]), ylim=(centre[1] - half[1], centre[1] + half[1]))
