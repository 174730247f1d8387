"""The paper's two plots of a scenario: the error over time, and the trajectories of one run."""

from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from kviff_ros.core.readings import Array
from kviff_ros.models.floor_plan import FloorPlan
from kviff_ros.plots.floor import draw_floor
from kviff_ros.plots.style import COLOURS, INK, MUTED, tidy

# A filter and its variants share a colour and differ in their dashes.
_LINES = {
    "kalman": (MUTED, "-"),
    "yau_yau": (MUTED, "-"),
    "pf": (COLOURS[1], "-"),
    "pf_student_t": (COLOURS[1], "--"),
    "pf_adaptive": (COLOURS[1], ":"),
    "enkf": (COLOURS[2], "-"),
    "kviff_paper": (COLOURS[3], "--"),
    "kviff_no_flow": (COLOURS[0], ":"),
    "kviff": (COLOURS[0], "-"),
}
_WITH_PATHS = ("pf", "enkf", "kviff_paper", "kviff")
_MOST_PATHS = 24  # Of more targets, only a few are drawn.
_FEW_PATHS = 4


def draw_comparison(
    title: str,
    measure: str,
    unit: str,
    errors: dict[str, Array],
    paths: dict[str, Array],
    truth: Array,
    plan: FloorPlan | None = None,
) -> Figure:
    """`errors` are (T,) by filter; `paths` by filter and `truth` are (T, K, 2)."""
    figure = FigureCanvasAgg(Figure((13, 8.2), constrained_layout=True)).figure
    figure.suptitle(title, color=INK, fontsize=14)
    drawn: list[Any] = [name for name in _WITH_PATHS if name in paths]
    panels = figure.subplot_mosaic([["error"] * len(drawn), drawn], gridspec_kw={"height_ratios": [1.25, 1]})
    in_unit = f" ({unit})" if unit else ""

    for name, error in errors.items():
        colour, dashes = _LINES[name]
        shown = np.where(error > 0, error, np.nan)
        panels["error"].semilogy(np.arange(1, len(error) + 1), shown, dashes, color=colour, label=name, linewidth=1.5)
    panels["error"].set(xlabel="step", ylabel=measure + in_unit)
    panels["error"].legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)

    low, high = np.nanmin(truth, axis=(0, 1)), np.nanmax(truth, axis=(0, 1))
    centre, half = (low + high) / 2, 0.6 * (high - low).max()
    if truth.shape[1] > _MOST_PATHS:  # Those that were followed for the longest way.
        ways = np.linalg.norm(np.diff(truth, axis=0), axis=2).sum(axis=0, where=~np.isnan(paths["kviff"][1:, :, 0]))
        few = np.argsort(ways)[-_FEW_PATHS:]
        truth, paths = truth[:, few], {name: path[:, few] for name, path in paths.items()}
    for name in drawn:
        axes = panels[name]
        draw_floor(axes, plan)
        true_lines = axes.plot(truth[..., 0], truth[..., 1], color="#B8BEC9", linewidth=3)
        found = axes.plot(paths[name][..., 0], paths[name][..., 1], color=_LINES[name][0], linewidth=0.9)
        axes.set(xlim=(centre[0] - half, centre[0] + half), ylim=(centre[1] - half, centre[1] + half), aspect="equal")
        axes.set(xlabel="x" + in_unit, ylabel="y" + in_unit)
        handles = true_lines[:1] + found[:1]
        labels = ["truth of the first run", name][: len(handles)]
        axes.legend(handles, labels, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)
    for axes in panels.values():
        tidy(axes)
    return figure
