"""The picture of a run, for `kviff track --plot` and the viewer alike."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from matplotlib.artist import Artist
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from kviff_ros.models.floor_plan import FloorPlan
from kviff_ros.plots.scene.close_ups import CloseUps
from kviff_ros.plots.scene.field import AMPLITUDE, CROWD, Field
from kviff_ros.plots.scene.history import History, Moment, Snapshot
from kviff_ros.plots.scene.layers import TRUE_DASHES
from kviff_ros.plots.scene.timeline import Timeline
from kviff_ros.plots.style import INK, MUTED, STILLS, check_suffix, plain, shortened


class Scene:
    """The site, a close-up of each target and the error over time. Adding a frame is cheap; drawing is separate.

    Args:
        unit: Of length, such as "m".
        view: x_min, y_min, x_max, y_max to show at least.
        value_label: What the sensors' colours stand for.
        figure: One of size SIZE to draw in, such as a window's. By default one is made that needs no display.
    """

    SIZE = (12.0, 6.75)

    def __init__(
        self,
        title: str = "",
        unit: str = "",
        view: Sequence[float] | None = None,
        value_label: str = "amplitude",
        figure: Figure | None = None,
    ) -> None:
        self.figure = figure = figure or FigureCanvasAgg(Figure(self.SIZE, dpi=80)).figure
        self.history = History()
        unit = plain(unit)
        in_unit = f" ({unit})" if unit else ""
        site, self._bar = figure.add_axes((0.07, 0.135, 0.46, 0.77)), figure.add_axes((0.39, 0.917, 0.14, 0.018))
        self._field = Field(site, self._bar, in_unit, tuple(view) if view else None, plain(value_label))
        self._close_ups = CloseUps(figure, (0.555, 0.37, 0.425, 0.535), unit)
        self._timeline = Timeline(figure.add_axes((0.6, 0.135, 0.38, 0.17)), in_unit)
        figure.text(0.07, 0.925, shortened(title, 22), color=INK, fontsize=15, fontweight="bold")
        figure.text(0.555, 0.917, "Close-ups", color=INK, fontsize=11)
        self._clock = figure.text(0.98, 0.917, "", color=MUTED, fontsize=11, ha="right")
        self._legend_of: tuple[bool, bool, bool] | None = None

    def set_floor(self, plan: FloorPlan | None) -> None:
        """Draw this plan under the site and the close-ups, in place of any other."""
        self._field.set_floor(plan)
        self._close_ups.set_floor(plan)

    def add(self, frame: Moment) -> None:
        self.history.add(frame)

    def draw(self, snapshot: Snapshot | None = None) -> None:
        """Bring the figure's artists up to the latest frame, or to a snapshot of an earlier one."""
        snapshot = snapshot or self.history.snapshot()
        for panel in (self._field, self._close_ups, self._timeline):
            panel.show(snapshot)
        count = len(snapshot.clouds) + len(snapshot.crowd)
        self._clock.set_text(f"{count or 'no'} target{'s' * (count != 1)} at {snapshot.time:.1f} s")
        self._show_legend(bool(len(snapshot.sensors)), bool(snapshot.true_trails), bool(len(snapshot.crowd)))

    def save(self, path: Path | str) -> None:
        """Write the latest frame in the format that the suffix names, one of STILLS."""
        check_suffix(path, STILLS)
        with self.fitted_to([self.history.snapshot()]):
            self.figure.savefig(path, dpi=130, facecolor="white")

    @contextmanager
    def fitted_to(self, snapshots: Sequence[Snapshot]) -> Iterator[None]:
        """Draw the last snapshot, and hold the scales and the panels still for all of them."""
        self._close_ups.make_room(max(len(snapshot.clouds) for snapshot in snapshots))
        for snapshot in snapshots:
            self._field.show(snapshot)
        for cloud in snapshots[-1].clouds.values():
            self._field.widen(cloud.ellipse)
        self._timeline.fix(snapshots[-1])
        try:
            self.draw(snapshots[-1])
            yield
        finally:
            self._timeline.fix(None)

    def moving_parts(self) -> list[Artist]:
        """The artists that change from frame to frame while the scales are held, in the order of drawing."""
        panels = [axes for axes in self.figure.axes if axes is not self._bar]
        parts = [part for axes in panels for part in (*axes.collections, *axes.lines, *axes.texts)]
        parts += self._close_ups.floors()
        return sorted([*parts, self._clock], key=lambda artist: artist.get_zorder())

    def _show_legend(self, sensors: bool, truth: bool, crowd: bool) -> None:
        if self._legend_of == (sensors, truth, crowd):
            return
        self._legend_of = (sensors, truth, crowd)
        entries = {
            "sensor": Line2D([], [], ls="", marker="s", ms=9, mfc=AMPLITUDE(0.45), mec=MUTED, mew=0.6),
            "particles": Line2D([], [], ls=(0, (0.1, 1.8)), lw=3.5, dash_capstyle="round", color=MUTED, alpha=0.6),
            "estimate and trail": Line2D([], [], lw=2.4, marker="o", ms=8, mec="white", color=MUTED),
            "95% ellipse": Line2D([], [], ls="", marker="o", ms=12, mfc="none", mec=MUTED, mew=1.6),
            "truth": Line2D([], [], ls=TRUE_DASHES, lw=0.8, marker="+", ms=11, mew=1.8, color=INK),
            "other tags": Line2D([], [], ls="", marker="o", ms=4, color=CROWD),
        }
        names = [name for name in entries if {"sensor": sensors, "truth": truth, "other tags": crowd}.get(name, True)]
        self.figure.legends.clear()
        self.figure.legend(
            [entries[name] for name in names],
            names,
            loc="lower center",
            ncol=len(names),
            frameon=False,
            fontsize=11,
            labelcolor=INK,
            handlelength=2.6,
            handletextpad=0.5,
            borderaxespad=0.2,
        )
