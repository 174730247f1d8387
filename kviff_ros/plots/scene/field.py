"""The panel that shows the whole site."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.patheffects import withStroke
from matplotlib.text import Annotation
from matplotlib.ticker import MaxNLocator

from kviff_ros.core.readings import Array
from kviff_ros.models.floor_plan import FloorPlan
from kviff_ros.plots.scene.history import Snapshot
from kviff_ros.plots.scene.layers import Layers, frame_equally
from kviff_ros.plots.style import INK, MUTED, shortened, target_colour, tidy

# One run from light to dark, which reads without colour vision and takes no target's hue.
AMPLITUDE = LinearSegmentedColormap.from_list("amplitude", ["#FFF8DC", "#E3B8A8", "#96609B", "#2D1B4E"], 16)
CROWD = "#475467"
_CROWDED_TRAIL = 15.0  # seconds of each trail that are drawn across a crowd
_MOST_MISSES = 500  # More lines than this would cover the site.


class Field:
    """Sensors coloured by their readings, and every target. The view and the colour scale only ever widen."""

    def __init__(self, axes: Axes, bar: Axes, unit: str, view: tuple[float, ...] | None, value_label: str) -> None:
        self._axes, self._bar = axes, bar
        self._box = np.reshape(view, (2, 2)).astype(float) if view else np.empty((0, 2))
        self._range = np.empty(0)
        self._labels: dict[int, Annotation] = {}
        tidy(axes)
        axes.set_xlabel(f"x{unit}", color=MUTED)
        axes.text(-0.015, 1.0, f"y{unit}", transform=axes.transAxes, ha="right", va="bottom", color=MUTED)
        axes.xaxis.set_label_coords(0.5, -0.04)  # Placing it by itself would measure every tick at every redraw.
        axes.ticklabel_format(useOffset=False, style="plain")
        axes.locator_params(nbins=6, steps=[1, 2, 5, 10])
        self._layers = Layers(axes, close=False)
        self._crowd = axes.scatter([], [], s=12, color=CROWD, linewidths=0, zorder=2.6)
        self._misses = LineCollection([], colors=CROWD, linewidths=0.5, alpha=0.5, zorder=2.5)
        axes.add_collection(self._misses, autolim=False)
        self._sensors = axes.scatter(
            [], [], c=[], marker="s", cmap=AMPLITUDE, norm=Normalize(0, 1), edgecolors=MUTED, linewidths=0.6, zorder=2
        )
        axes.figure.colorbar(self._sensors, cax=bar, orientation="horizontal", ticklocation="top", ticks=MaxNLocator(4))
        bar.tick_params(length=0, labelsize=9, labelcolor=MUTED, pad=2)
        bar.spines[:].set_visible(False)
        bar.text(-0.04, 0.4, value_label, transform=bar.transAxes, ha="right", va="center", color=MUTED, fontsize=10)

    def show(self, snapshot: Snapshot) -> None:
        since = snapshot.time - _CROWDED_TRAIL if len(snapshot.crowd) else -np.inf
        recent = {target: trail[trail[:, 0] >= since] for target, trail in snapshot.trails.items()}
        true = [trail[trail[:, 0] >= since] for trail in snapshot.true_trails]
        self._layers.show(snapshot.clouds, recent, true, snapshot.truth)
        self._show_sensors(snapshot.sensors)
        self._show_labels(snapshot)
        self._crowd.set_offsets(snapshot.crowd[:, :2])
        # One line with gaps, from each dot to its truth: a line each would be slow to draw.
        misses = np.pad(snapshot.crowd, [(0, 0), (0, 2)], constant_values=np.nan).reshape(-1, 2)
        self._misses.set_segments([misses] if len(snapshot.crowd) <= _MOST_MISSES else [])
        trails = [trail[:, 1:3] for trail in (*snapshot.trails.values(), *snapshot.true_trails)]
        self.widen(np.concatenate([snapshot.sensors[:, :2], snapshot.crowd[:, :2], *trails]))

    def set_floor(self, plan: FloorPlan | None) -> None:
        """The view does not widen for it: a robot's map may be far larger than what the sensors cover."""
        self._layers.set_floor(plan)

    def widen(self, points: Array) -> None:
        """Bring (n, 2) points into view."""
        points = np.concatenate([self._box, points[np.isfinite(points).all(axis=1)]])
        if len(points):
            self._box = np.stack([points.min(axis=0), points.max(axis=0)])
            half = (self._box[1] - self._box[0]) * 0.54
            frame_equally(self._axes, self._box.mean(axis=0), half if half.max() > 1e-9 else np.ones(2))

    def _show_sensors(self, sensors: Array) -> None:
        values = sensors[np.isfinite(sensors[:, 2]), 2]
        self._bar.set_visible(bool(len(values) or len(self._range)))
        self._sensors.set_offsets(sensors[:, :2])
        self._sensors.set_array(sensors[:, 2])
        self._sensors.set_sizes([float(np.clip(3500 / max(len(sensors), 1), 6, 130))])
        if len(values):
            # Without its ends: a target on top of one sensor would leave all the others a single shade.
            cut = round(len(values) / 20)
            both = np.concatenate([self._range, np.sort(values)[[cut, -1 - cut]].clip(-1e300, 1e300)])
            widened = np.array([both.min(), both.max()])
            if not np.array_equal(widened, self._range):
                self._range = widened
                self._sensors.set_clim(widened[0], widened[1] + (widened[0] == widened[1]) * (abs(widened[1]) + 1))

    def _show_labels(self, snapshot: Snapshot) -> None:
        for target in self._labels.keys() - snapshot.clouds.keys():
            self._labels.pop(target).remove()
        for target, cloud in snapshot.clouds.items():
            if target not in self._labels:
                self._labels[target] = self._axes.annotate(
                    shortened(snapshot.names.get(target, str(target)), 17),
                    (0, 0),
                    (7, 6),
                    textcoords="offset points",
                    color=target_colour(target) if len(snapshot.clouds) <= 16 else INK,
                    fontsize=9 if snapshot.names else 12 if len(snapshot.clouds) <= 16 else 7,
                    fontweight="bold",
                    path_effects=[withStroke(linewidth=3, foreground="white")],
                    zorder=9,
                )
            self._labels[target].xy = tuple(cloud.position)
