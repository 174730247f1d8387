"""The picture of a calibration: the paths, the error to expect, and each sensor's fit and map."""

import textwrap
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure, SubFigure

from kviff_ros.calibration.fitting.noise import WILD
from kviff_ros.calibration.reporting.accuracy import Accuracy, accuracy_of, law_of
from kviff_ros.calibration.reporting.findings import SensorFit, sensor_fits
from kviff_ros.calibration.reporting.report import in_words
from kviff_ros.models.sensor_model import SensorModel
from kviff_ros.plots.floor import draw_floor
from kviff_ros.plots.style import COLOURS, INK, MUTED, plain, tidy

if TYPE_CHECKING:
    from kviff_ros.calibration.result import Calibration

_MOST_SENSORS = 36
_COLUMNS = 6
_UNITS = {"linear": "reading", "db": "reading (dB)", "counts": "counts"}


def draw_calibration(calibration: "Calibration") -> Figure:
    """Of a large layout, the sensors that the model explains least are drawn; of several floors, the lowest."""
    fits = sensor_fits(calibration.misses)
    shown = sorted(sorted(range(len(fits)), key=lambda sensor: fits[sensor].explained)[:_MOST_SENSORS])
    rows = -(-len(shown) // _COLUMNS)
    heights = [5.8, 2.0 * rows + 0.6] + [2.0 * rows + 0.4] * any(calibration.values.get("map.gain_db", ()))
    figure = FigureCanvasAgg(Figure((14, sum(heights)), layout="constrained")).figure
    top, laws, *maps = figure.subfigures(len(heights), height_ratios=heights, squeeze=False).flat
    accuracy, model = accuracy_of(calibration), law_of(calibration)
    walk, expected, *errors = top.subplots(1, 2 + bool(len(calibration.outcome)))
    _draw_walk(walk, calibration)
    _draw_accuracy(expected, calibration, accuracy)
    for axes in errors:
        _draw_errors(axes, calibration)
    top.supxlabel(
        "\n".join(textwrap.fill(text, 175) for text in in_words(calibration, accuracy)), fontsize=10, color=INK
    )
    which = f" (the {len(shown)} worst of {len(fits)} sensors)" if len(shown) < len(fits) else ""
    laws.suptitle(f"Readings, less any other targets' part, and the fitted law{which}", color=INK)
    laws.supxlabel("distance to the nearest target", fontsize=10)
    laws.supylabel(_UNITS[calibration.misses.dataset.scale.name], fontsize=10)
    for sensor, axes in zip(shown, _panels(laws, len(shown)), strict=True):
        _draw_law(axes, calibration, model, sensor, fits[sensor])
    for part in maps:
        _draw_maps(part, calibration, shown)
    return figure


def _panels(part: SubFigure, count: int) -> list[Axes]:
    columns = min(count, _COLUMNS)
    return [part.add_subplot(-(-count // columns), columns, index + 1) for index in range(count)]


def _draw_walk(axes: Axes, calibration: "Calibration") -> None:
    tidy(axes)
    label = {"walk": "truth", "stops": "stops"}.get(calibration.basis, "inferred")
    size = 6 if calibration.basis == "stops" else 2 + (calibration.basis == "readings")
    points = calibration.located.positions.reshape(-1, 2)
    axes.plot(*points.T, ".", color=COLOURS[0], markersize=size, label=label, rasterized=True)
    if len(calibration.outcome):
        tracked = calibration.outcome.positions
        axes.plot(
            *tracked.T, ".", color=COLOURS[1], markersize=2, zorder=1.5, label="tracked, held out", rasterized=True
        )
    _draw_site(axes, calibration, "Where the targets were")


def _draw_accuracy(axes: Axes, calibration: "Calibration", accuracy: Accuracy) -> None:
    tidy(axes)
    cells = accuracy.cells
    low, high = cells.centres[0] - cells.side / 2, cells.centres[-1] + cells.side / 2
    extent = (low[0], high[0], low[1], high[1])
    image = axes.imshow(
        accuracy.errors.reshape(-1, *cells.grid.shape)[0], "YlOrRd", origin="lower", extent=extent, zorder=0.7
    )
    axes.figure.colorbar(image, ax=axes, shrink=0.8)
    axes.plot(
        *accuracy.best_mount, "*", color=COLOURS[0], markeredgecolor="white", ms=16, label="next sensor", clip_on=False
    )
    _draw_site(axes, calibration, "The median error to expect")


def _draw_site(axes: Axes, calibration: "Calibration", title: str) -> None:
    area = calibration.values["area"]
    axes.plot(*_sensors(calibration).T, "^", color=INK, label="sensors")
    axes.set(title=title, xlim=area[::2], ylim=area[1::2], aspect="equal")
    axes.ticklabel_format(useOffset=False, style="plain")
    axes.locator_params(nbins=5)
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.06), frameon=False, ncol=3, columnspacing=0.8)
    _draw_plan(axes, calibration)


def _draw_plan(axes: Axes, calibration: "Calibration") -> None:
    if (image := draw_floor(axes, calibration.site.plans[0])) is not None:
        image.set_in_layout(False)  # It has no extent for a constrained layout to measure.


def _draw_errors(axes: Axes, calibration: "Calibration") -> None:
    tidy(axes)
    axes.set(title="Tracking error on held-out stretches", xlabel="distance to the truth", ylabel="share below")
    distances = np.sort(calibration.outcome.distances)
    axes.plot(distances, np.linspace(0, 1, len(distances)), color=COLOURS[1])
    axes.axvline(median := float(np.median(distances)), color=MUTED, linestyle=":", label=f"median {median:.3g}")
    axes.set(xlim=(0, 1.3 * np.quantile(distances, 0.98)), ylim=(0, 1))
    axes.legend(loc="lower right", frameon=False)


def _sensors(calibration: "Calibration") -> np.ndarray:
    values = calibration.values
    if "sensors.x" in values:
        return np.column_stack([values["sensors.x"], values["sensors.y"]])
    return calibration.misses.dataset.places[:, :2]


def _draw_law(axes: Axes, calibration: "Calibration", model: SensorModel, sensor: int, fit: SensorFit) -> None:
    visits, scale = calibration.located.fit.visits, model.scale
    tidy(axes)
    verdict = f"{fit.explained:.0%} explained" if fit.readings else "no readings"
    axes.set_title(f"{plain(fit.id[:26])}\n{verdict}", fontsize=9)
    if not fit.readings:
        axes.set(xticks=[], yticks=[])
        return
    rows = visits.dataset.rows[sensor]
    at = visits.dataset.origins[rows, :2] if visits.dataset.sensors_move else _sensors(calibration)[[sensor]]
    offsets = calibration.located.positions[visits.of_readings[rows]] - at[:, None]
    across = np.nanmin(np.linalg.norm(offsets, axis=2), axis=1)
    height = visits.dataset.origins[rows, 2] - model.targets_height
    distances = np.hypot(across, height).clip(1e-3 * visits.dataset.spacing)
    curve = scale.reading(model.law.received(model.gain[sensor], distances) + model.background[sensor])
    deviation = np.sqrt(curve + 1) if scale.poisson else 1.0
    points = curve - calibration.plain.gaps[rows] * deviation
    margin = WILD * calibration.plain.noise[sensor] * np.max(deviation)
    inside = (points > curve.min() - margin) & (points < curve.max() + margin)  # A wild one would flatten the rest.
    axes.semilogx(distances[inside], points[inside], ".", color=COLOURS[0], markersize=2, alpha=0.5, rasterized=True)
    axes.plot(np.sort(distances), curve[np.argsort(distances)], color=COLOURS[4])
    axes.set_xticks([float(f"{tick:.2g}") for tick in np.geomspace(distances.min(), distances.max(), 9)[1::3]])
    axes.xaxis.set_major_formatter("{x:g}")
    axes.minorticks_off()
    axes.tick_params(labelsize=8)


def _draw_maps(part: SubFigure, calibration: "Calibration", shown: list[int]) -> None:
    values, dataset = calibration.values, calibration.misses.dataset
    gains = np.reshape(values["map.gain_db"], (len(dataset.ids), -1, *values["map.shape"]))[:, 0]
    limit, spacing = float(np.quantile(np.abs(gains), 0.998)), values["map.spacing"]
    low = np.array(values["map.origin"]) - spacing / 2
    high = low + spacing * np.array(values["map.shape"][::-1])
    extent = (low[0], high[0], low[1], high[1])
    panels, places = _panels(part, len(shown)), _sensors(calibration)
    for sensor, axes in zip(shown, panels, strict=True):
        image = axes.imshow(gains[sensor], "RdBu_r", vmin=-limit, vmax=limit, origin="lower", extent=extent)
        axes.plot(*places[sensor, :2], "^", color=INK, scalex=False, scaley=False)
        axes.set_title(plain(dataset.ids[sensor][:26]), fontsize=9)
        axes.set(xticks=[], yticks=[])
        _draw_plan(axes, calibration)
    part.suptitle("The map: what each sensor hears above the law from a target at each place", color=INK)
    part.colorbar(image, ax=panels, label="dB", shrink=0.8)
