"""The panel that shows the error over time."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from kviff_ros.plots.scene.history import Snapshot
from kviff_ros.plots.scene.layers import broken
from kviff_ros.plots.style import INK, MUTED, target_colour, tidy
from kviff_ros.plots.zoom import round_up

_ERROR, _RADIUS = 3, 4


class Timeline:
    """Each target's distance from the truth or, where there is no truth, the size of its ellipse.

    Of a crowd of tags it shows the median.
    """

    def __init__(self, axes: Axes, unit: str) -> None:
        self._axes, self._unit, self._end, self._top = axes, unit, 0.0, 0.0
        tidy(axes)
        axes.set_xlabel("time (s)", color=MUTED)
        axes.xaxis.set_label_coords(0.5, -0.18)
        axes.locator_params(axis="x", nbins=6, steps=[1, 2, 5, 10])
        axes.locator_params(axis="y", nbins=4, steps=[1, 2, 5, 10])
        self._lines = LineCollection([], linewidths=1.2)
        axes.add_collection(self._lines, autolim=False)
        self._title = axes.text(0, 1.06, "", transform=axes.transAxes, color=INK, fontsize=11)
        self._note = axes.text(1, 1.06, "", transform=axes.transAxes, color=MUTED, fontsize=10, ha="right")

    def show(self, snapshot: Snapshot) -> None:
        column = _ERROR if snapshot.true_trails else _RADIUS
        crowd = bool(len(snapshot.medians))
        lines = [broken(trail)[:, [0, column]] for trail in ([snapshot.medians] if crowd else snapshot.trails.values())]
        self._lines.set_segments(lines)
        self._lines.set_color(INK if crowd else [target_colour(target) for target in snapshot.trails])
        measure = "Median " * crowd + ("error" if column == _ERROR else "radius of the 95% ellipse")
        self._title.set_text(measure.capitalize() + self._unit)
        values = np.concatenate([np.empty(0), *(line[:, 1] for line in lines)])
        values = values[np.isfinite(values)]
        top = 1.08 * float(values.max(initial=0.0))
        # The first moments of a search would flatten all the rest, so the axis may stop short; the label says so.
        usual = 4 * float(np.percentile(values, 90)) if len(values) else 0.0
        self._note.set_text(f"peaks at {top / 1.08:.3g}" if top > max(usual, self._top) else "")
        self._axes.set_ylim(0, max(min(top, usual), self._top) or 1.0)
        self._axes.set_xlim(0, self._end or round_up(max(snapshot.time, 1.0)))

    def fix(self, snapshot: Snapshot | None) -> None:
        """Hold the axes where they fit a last snapshot, or free them again."""
        self._end = self._top = 0.0
        if snapshot is not None:
            self.show(snapshot)
            self._end, self._top = snapshot.time, self._axes.get_ylim()[1]
