"""The tracker and the simple methods on one recording, scored alike."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.ndimage import uniform_filter1d

from kviff_ros import Parameters, Readings, Tracker
from kviff_ros.core.estimate import Estimate
from kviff_ros.core.faults import Faults
from kviff_ros.core.readings import Array
from kviff_ros.core.truth import Truth
from kviff_ros.evaluation.scores import Match
from kviff_ros.evaluation.simple.locators import Loudest, NearestNeighbours
from kviff_ros.evaluation.simple.tracks import Baseline, Scans, averaged
from kviff_ros.intake.clocks import ClockCheck
from kviff_ros.intake.sensors.extent import far_off
from kviff_ros.io.formats.truth import read_truth
from kviff_ros.io.source import read_recording
from kviff_ros.tracking.smoothing import smoothed

FILTERS: dict[str, dict[str, Any]] = {
    "`kviff`": {},
    "Flow off": {"filter.flow_steps": 0},
    "`enkf`": {"filter.method": "enkf"},
    "`pf`": {"filter.method": "pf"},
}
SIMPLE = ("Nearest neighbours", "Weighted centroid", "Trilateration", "Loudest sensor")
COLUMNS = (*FILTERS, *SIMPLE)
Update = tuple[float, str | None, Array, Array | None]  # time, tag, (k, 2) positions, (k, 2, 2) covariances


@dataclass(frozen=True, eq=False)
class Recording:
    """Readings, as `kviff track` reads them, and their truth."""

    readings: list[Readings]
    truth: Truth

    @classmethod
    def read(cls, readings: Path, truth: Path, given: Mapping[str, Any], faults: Faults | None = None) -> "Recording":
        faults = faults or Faults()
        each = read_recording(readings, Parameters(given), faults, judge=ClockCheck(faults))
        return cls(list(each), read_truth(truth))

    def between(self, first: float, last: float) -> "Recording":
        return replace(self, readings=[one for one in self.readings if first <= one.time <= last])

    def scans(self, parameters: Parameters) -> dict[str | None, Scans]:
        """By tag, for the simple methods. They are spared what no receiver can read, and fixes far off the site."""
        sensors, rows = parameters.sensors, []
        layout = np.zeros((len(sensors.ids), 3))
        if sensors.x:
            layout[:] = np.transpose([sensors.x, sensors.y, sensors.z or np.zeros(len(layout))])
        for one in self.readings:
            columns = [sensors.ids.index(str(name).replace(":", "").lower()) for name in one.ids]
            places = layout[columns] if one.positions is None else np.nan_to_num(one.positions)
            rows.append(np.column_stack([np.full(len(columns), one.time), columns, one.values, places]))
        table = np.concatenate(rows)
        tags = np.array([tag for one in self.readings for tag in one.tags or [None] * len(one.values)])
        usable = (table[:, 2] > -128) & (table[:, 2] < 0) & ~far_off(table[:, 3:])
        parts = {tag: table[usable & (tags == tag)] for tag in dict.fromkeys(tags.tolist())}
        return {
            tag: Scans.of(part[:, 0], part[:, 1].astype(int), part[:, 2], part[:, 3:], sensors.window, len(layout))
            for tag, part in parts.items()
        }

    def labelled(self, parameters: Parameters) -> tuple[Scans, Array]:
        """The scans and true places of a recording that has one target at a time."""
        (scans,) = self.scans(parameters).values()
        return scans, np.fmax.reduce([path.at(scans.times) for path in self.truth.values()])

    def scores(self, updates: Iterable[Update]) -> Array:
        """A row per update with a truth: time, error, the share of ellipses that held it, and if the count is right."""
        updates, rows = list(updates), []
        places = {name: path.at(np.array([update[0] for update in updates])) for name, path in self.truth.items()}
        for row, (time, tag, positions, covariances) in enumerate(updates):
            true = np.array([places[name][row] for name in ([tag] if tag else places)])
            true, positions = true[np.isfinite(true[:, 0])], positions[np.isfinite(positions[:, 0])]
            if len(true) and len(positions):
                shown = np.zeros((len(positions), 2, 2)) if covariances is None else covariances
                match = Match.of(positions, shown, true)
                held = np.nan if covariances is None else match.held.mean()
                rows.append((time, match.distances.mean(), held, len(positions) == len(true)))
            elif len(true):
                rows.append((time, np.nan, np.nan, False))
        return np.array(rows, float).reshape(-1, 4)


def tracked(recording: Recording, parameters: Parameters, faults: Faults | None = None) -> list[Estimate]:
    tracker = Tracker(parameters, faults)
    return [estimate for readings in recording.readings for estimate in tracker.feed(readings)] + tracker.flush()


def updates_of(estimates: Iterable[Estimate]) -> list[Update]:
    updates: list[Update] = []
    for estimate in estimates:
        table = estimate.table
        if table.names is None:
            updates.append((estimate.time, None, table.positions, table.covariances))
        else:
            updates += zip(table.times, table.names, table.positions[:, None], table.covariances[:, None], strict=True)
    return updates


def filtered(
    recordings: Sequence[Recording], values: Mapping[str, Any], seeds: int, smooth: bool = False
) -> list[dict[str, Array]]:
    """Each filter's scores over the recordings and seeds: live and, if asked for, smoothed."""
    results: list[dict[str, list[Array]]] = [{name: [] for name in FILTERS} for _ in range(1 + smooth)]
    for name, changes in FILTERS.items():
        for seed in range(seeds):
            parameters = Parameters({**values, **changes, "filter.seed": seed})
            for recording in recordings:
                live = tracked(recording, parameters)
                for result, estimates in zip(results, (live, smoothed(live, parameters)), strict=False):
                    result[name].append(recording.scores(updates_of(estimates)))
    return [{name: np.concatenate(parts) for name, parts in result.items()} for result in results]


def simple_updates(recording: Recording, method: Baseline, parameters: Parameters) -> list[Update]:
    """With two targets, each method gives two places."""
    updates: list[Update] = []
    for tag, scans in recording.scans(parameters).items():
        places = method.track(scans)[:, None] if parameters.targets.count < 2 else _two_places(method, scans)
        updates += [(time, tag, where, None) for time, where in zip(scans.times, places, strict=True)]
    return updates


def simple(recordings: Sequence[Recording], methods: Mapping[str, Baseline], values: Mapping) -> dict[str, Array]:
    parameters = Parameters(values)
    return {
        name: np.concatenate([one.scores(simple_updates(one, method, parameters)) for one in recordings])
        for name, method in methods.items()
    }


def centred_neighbours(known: Scans, places: Array, scans: Scans, seconds: float, k: int) -> Array:
    """(T, 2) by nearest neighbours on plain means over a window centred on each scan, fingerprints and all."""

    def means(part: Scans) -> Array:
        width = round(seconds / float(np.median(np.diff(part.times))))
        return uniform_filter1d(np.nan_to_num(part.levels, nan=np.nanmin(known.levels)), width, axis=0)

    silence = np.full(scans.levels.shape[1], np.nan)
    return NearestNeighbours(means(known), places, k, silence)(means(scans), scans.sensors)


def _two_places(method: Baseline, scans: Scans) -> Array:
    """(T, 2, 2): the two loudest sensors, or the nearest sums of two fingerprints. The others give one place twice."""
    locator, levels = method.locator, averaged(scans.times, scans.levels, method.memory, method.smooth)
    if isinstance(locator, Loudest):
        order = np.argsort(np.nan_to_num(locator.gains - levels, nan=np.inf), axis=1)[:, :2, None]
        return np.take_along_axis(scans.sensors[..., :2], order, axis=1)
    if isinstance(locator, NearestNeighbours):
        pairs = np.random.default_rng(0).integers(len(locator.places), size=(20_000, 2))
        pairs = np.take_along_axis(pairs, locator.places[pairs, 0].argsort(axis=1), axis=1)  # West first.
        powers = 10 ** (locator.fingerprints / 10)
        sums = 10 * np.log10(powers[pairs].sum(axis=1) - powers.min(axis=0))  # The noise floor counts once.
        both = replace(locator, fingerprints=sums, places=locator.places[pairs].reshape(-1, 4), k=4 * locator.k)
        return replace(method, locator=both).track(scans).reshape(-1, 2, 2)
    return method.track(scans)[:, None].repeat(2, axis=1)


def cells(scores: Mapping[str, Array]) -> list[str]:
    """median / mean (share of ellipses that held the truth) by column, with the least median in bold."""
    medians = {name: np.nanmedian(rows[:, 1]) for name, rows in scores.items()}

    def cell(name: str) -> str:
        errors, held = scores[name][:, 1:3].T
        median = figure(medians[name])
        text = f"**{median}**" if medians[name] == min(medians.values()) else median
        return f"{text} / {figure(np.nanmean(errors))}" + ("" if np.isnan(held).all() else f" ({np.nanmean(held):.0%})")

    return [cell(name) if name in scores else "" for name in COLUMNS]


def figure(value: float) -> str:
    return f"{value:.2f}" if value < 10 else f"{value:.1f}" if value < 100 else f"{value:.0f}"
