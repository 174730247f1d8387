"""Calibrates on the real recordings, tracks the ones kept for scoring, and records the tables of docs/recordings.md.

python benchmarks/recordings.py DATA [PART ...] [--seeds N] [--keep DIR]

DATA holds `ble/`, `flat/` and `powder/` as that page describes. Nothing here is timed, so parts can run side by side.
"""

import argparse
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import results
from recordings_faults import spoiled
from recordings_methods import (
    COLUMNS,
    FILTERS,
    Recording,
    cells,
    centred_neighbours,
    figure,
    filtered,
    simple,
    simple_updates,
    tracked,
    updates_of,
)
from recordings_site import Site, walks_in

from kviff_ros import InputError, Parameters
from kviff_ros.core.faults import Faults
from kviff_ros.core.truth import Path as TruePath
from kviff_ros.evaluation.simple.tuning import tuned

SCORED = ("straight_02", "straight_05", "rectangular_with_rotation")
WALKED = 0.5  # metres from a calibration walk, within which a place is on its route
Tables = Iterator[tuple[str, tuple[str, ...], list]]  # name, heading, rows


def office(site: Site, seeds: int) -> Tables:
    walk, survey = site.recording("calibration"), site.recording("survey", "stops.csv")
    three = [site.recording(name) for name in SCORED]
    seven, values = three + walks_in(walk), site.calibrated("walk", walk, walk.truth)
    labelled, stops = (one.labelled(Parameters(values)) for one in (walk, survey))
    by_walk = [simple(three, tuned(*labelled, smooth=smooth), values) for smooth in (False, True)]
    by_stops = [simple(seven, tuned(*stops, labelled, smooth=smooth), values) for smooth in (False, True)]
    cases = (
        ("No truth", "none", walk, None, three, by_walk, ("1.6", "", "", "1.0")),
        ("Survey", "survey", survey, survey.truth, seven, by_stops, ("1.35", "", "1.1", "0.7")),
        ("Walk", "walk", walk, walk.truth, three, by_walk, ("0.85", "", "", "")),
    )
    rows = []
    for label, name, recording, truth, scored, others, goals in cases:
        plain = site.calibrated(name, recording, truth)
        planned = site.calibrated(f"{name}_floor", recording, truth, site.floor)
        (live,), both = filtered(scored, plain, seeds), filtered(scored, planned, seeds, smooth=True)
        rows.append((label, goals[0], *cells(live | others[0])))
        rows.append((f"{label}, floor plan", goals[2], *cells(both[0] | others[0])))
        rows.append((f"{label}, floor plan, smoothed", goals[3], *cells(both[1] | others[1])))
    yield "recordings-office", ("Calibrated from", "Goal", *COLUMNS), rows


def rest(site: Site, seeds: int) -> Tables:
    walk, survey, still = (
        site.recording("calibration"),
        site.recording("survey", "stops.csv"),
        site.recording("at_rest"),
    )
    rows = []
    for name, recording in (("survey", survey), ("walk", walk)):
        values = site.calibrated(name, recording, recording.truth)
        parameters = Parameters(values)
        methods = tuned(*recording.labelled(parameters), walk.labelled(parameters) if name == "survey" else None)
        runs = {
            column: [
                updates_of(tracked(still, parameters.updated({**changes, "filter.seed": seed})))
                for seed in range(seeds)
            ]
            for column, changes in FILTERS.items()
        } | {column: [simple_updates(still, method, parameters)] for column, method in methods.items()}
        scores = {column: np.concatenate([still.scores(run) for run in each]) for column, each in runs.items()}
        wander = [np.median([_wander(run, tag) for run in runs[column] for tag in still.truth]) for column in COLUMNS]
        rows += [(f"{name.title()}: error", "", *cells(scores)), (f"{name.title()}: wander", "5", *map(figure, wander))]
    yield "recordings-rest", ("Calibrated from", "Goal", *COLUMNS), rows


def _wander(updates: list, tag: str) -> float:
    """The length of a tag's whole track, per minute."""
    times, places = zip(*((time, where[0]) for time, name, where, _ in updates if name == tag), strict=True)
    return float(np.nansum(np.linalg.norm(np.diff(places, axis=0), axis=1)) / np.ptp(times) * 60)


def faults(site: Site, seeds: int) -> Tables:
    walk, folder = site.recording("calibration"), site.folder / SCORED[2]
    values = site.calibrated("walk", walk, walk.truth)
    usual, any_power = (tuned(*walk.labelled(Parameters(values)), any_power=free) for free in (False, True))
    goals, rows, clean = {"weaker": "1.3", "stronger": "1.3", "new_receivers": "1.6"}, [], np.nan
    for name, description, readings, truth in spoiled(folder / "readings.csv", folder / "truth.csv", site.kept):
        said = Faults()
        try:
            recording = Recording.read(readings, truth, site.given, said)
            followed = tracked(recording, Parameters(values), said)
        except InputError as error:
            followed, said.messages["refused"] = [], str(error).replace(str(readings), "the file")
        if not followed:
            rows.append((description, "Refused: " + list(said.messages.values())[-1], *[""] * (2 + len(COLUMNS))))
            continue
        (scores,) = filtered([recording], values, seeds)
        scores |= simple([recording], any_power if name in ("weaker", "stronger") else usual, values)
        error = np.nanmedian(scores["`kviff`"][:, 1])
        clean = error if name == "clean" else clean
        rows.append((description, ", ".join(said.counts), f"{error / clean:.2f}", goals.get(name, ""), *cells(scores)))
    yield "recordings-faults", ("Fault", "Reported", "× clean", "Goal", *COLUMNS), rows


def routes(site: Site, seeds: int) -> Tables:
    """Leave each calibration walk out in turn, and split its errors by whether the other walks passed that way."""
    whole, parts = site.recording("calibration"), {}
    ((name, path),) = whole.truth.items()
    for number, walk in enumerate(walks_in(whole)):
        others = (path.times < walk.readings[0].time - 10) | (path.times > walk.readings[-1].time + 10)
        known = replace(whole, truth={name: TruePath(path.times[others], path.positions[others])})
        for label, more in (("with the map", {}), ("law alone", {"map.gain_db": []})):
            values = site.calibrated(f"without_{number}_{len(more)}", known, known.truth, more)
            (scores,) = filtered([walk], values, seeds)
            if not more:
                scans, truth = known.labelled(Parameters(values))
                there = np.isfinite(truth[:, 0])
                scores |= simple([walk], tuned(scans.take(there), truth[there]), values)
            for column, rows in scores.items():
                apart = np.linalg.norm(path.at(rows[:, 0])[:, None] - path.positions[others], axis=2).min(axis=1)
                for route, chosen in (("A route walked", apart < WALKED), ("A new route", apart >= WALKED)):
                    parts.setdefault(f"{route}, {label}", {}).setdefault(column, []).append(rows[chosen])
    rows = [(label, *cells({c: np.concatenate(x) for c, x in each.items()})) for label, each in sorted(parts.items())]
    yield "recordings-routes", ("One calibration walk left out", *COLUMNS), rows


def flat(site: Site, seeds: int) -> Tables:
    drives, robot = site.recording("calibration"), site.recording("robot")
    values = site.calibrated("drives", drives, drives.truth)
    labelled, (scans, _) = drives.labelled(Parameters(values)), robot.labelled(Parameters(values))
    others = [simple([robot], tuned(*labelled, smooth=smooth), values) for smooth in (False, True)]
    places = centred_neighbours(*labelled, scans, seconds=3.0, k=15)[:, None]
    centred = robot.scores((time, None, where, None) for time, where in zip(scans.times, places, strict=True))
    rivals = (centred[:, 1], others[0]["Nearest neighbours"][:, 1])
    goal = " / ".join(figure(0.8 * min(map(average, rivals))) for average in (np.nanmedian, np.nanmean))
    (live,), both = filtered([robot], values, seeds), filtered([robot], values | site.floor, seeds, smooth=True)
    rows = [
        ("Live", goal, *cells(live | others[0])),
        ("Floor plan", "", *cells(both[0] | others[0])),
        ("Floor plan, smoothed", "", *cells(both[1] | others[1])),
        ("Means over a centred 3 s", "", *cells({"Nearest neighbours": centred})),
    ]
    yield "recordings-flat", ("Tracking", "Goal", *COLUMNS), rows


def campus(site: Site, seeds: int) -> Tables:
    one, two, rows = site.recording("calibration"), site.recording("two_transmitters"), []
    walked = site.calibrated("walk", one, one.truth) | {"targets.count": 2}
    others = simple([two], tuned(*one.labelled(Parameters(walked))), walked)
    for label, goal, values in (("No truth", "230", site.calibrated("none", one, None)), ("Walk", "", walked)):
        rows.append((label, goal, *cells(filtered([two], values | {"targets.count": 2}, seeds)[0] | others)))
    yield "recordings-campus", ("Calibrated from", "Goal", *COLUMNS), rows


def counts(campus: Site, seeds: int) -> Tables:
    office = Site(campus.folder.with_name("ble"), campus.kept)
    cases = (
        ("Office: one beacon, the scoring walks", office, SCORED, ""),
        ("Campus: one transmitter, the calibration's own recording", campus, ["calibration"], "85%"),
        ("Campus: two transmitters", campus, ["two_transmitters"], "75%"),
    )
    rows = []
    for label, site, names, goal in cases:
        walk, scored, row = site.recording("calibration"), [site.recording(name) for name in names], [label, goal]
        for name, truth in (("walk", walk.truth), ("none", None)):
            values = site.calibrated(name, walk, truth) | {"targets.count": 0}
            runs = [(one, Parameters(values | {"filter.seed": seed})) for one in scored for seed in range(seeds)]
            scores = np.concatenate([one.scores(updates_of(tracked(one, parameters))) for one, parameters in runs])
            row.append(f"{scores[:, 3].mean():.1%} ({figure(np.nanmedian(scores[:, 1]))} m)")
        rows.append(row)
    yield "recordings-counts", ("Recording", "Goal", "Calibrated from the walk", "With no truth"), rows


PARTS = {
    part.__name__: (part, folder)
    for folder, parts in (("ble", (office, rest, faults, routes)), ("flat", (flat,)), ("powder", (campus, counts)))
    for part in parts
}


def main() -> None:
    parser = argparse.ArgumentParser(description="The figures on real recordings, as Markdown tables.")
    parser.add_argument("data", type=Path, help="the folder that holds ble/, flat/ and powder/")
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}, or a site's folder name (default: all)")
    parser.add_argument("--seeds", type=int, default=2, help="filter seeds for each cell (default: 2)")
    parser.add_argument("--keep", type=Path, help="a folder for the calibrations; those already in it are used")
    arguments = parser.parse_args()
    asked = set(arguments.parts or PARTS)
    if unknown := asked - {name for part, (_, folder) in PARTS.items() for name in (part, folder)}:
        parser.error(f"unknown part {min(unknown)}")
    if not all((arguments.data / folder).is_dir() for _, folder in PARTS.values()) or arguments.seeds < 1:
        parser.error(f"{arguments.data} must hold ble/, flat/ and powder/, and --seeds be at least 1")
    with tempfile.TemporaryDirectory() as temporary:
        kept = arguments.keep or Path(temporary)
        kept.mkdir(parents=True, exist_ok=True)
        for name, (part, folder) in PARTS.items():
            if asked & {name, folder}:
                for table, heading, rows in part(Site(arguments.data / folder, kept), arguments.seeds):
                    results.record(table, results.table(heading, rows))


if __name__ == "__main__":
    main()
