"""What smoothing, a floor plan and rooms give on the scenarios, and what they cost: the tables of docs/floors.md."""

import argparse
import tempfile
import time
from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np
import results

from kviff_ros import Estimate, Parameters, Tracker, smoothed
from kviff_ros.evaluation.scores import CHI2_95, Match
from kviff_ros.evaluation.trial import true_positions
from kviff_ros.io.formats.floor_map import write_floor_map
from kviff_ros.models.floor_plan import FloorPlan
from kviff_ros.models.rooms import Rooms
from kviff_ros.scenarios import SCENARIOS
from kviff_ros.scenarios.scenario import Run

RUNS = {"linear": 5, "multi_target": 20, "acoustic": 50}


def tracked(run: Run, parameters: Parameters) -> tuple[list[Estimate], float]:
    tracker = Tracker(parameters)
    started = time.process_time()
    estimates = [estimate for readings in run.readings for estimate in tracker.feed(readings) + tracker.flush()]
    return estimates, time.process_time() - started


def both(run: Run, parameters: Parameters) -> tuple[list[Estimate], list[Estimate], float]:
    """The live and the smoothed estimates, and the time for both as a multiple of that for the first."""
    live, seconds = tracked(run, parameters)
    started = time.process_time()
    later = list(smoothed(live, parameters))
    return live, later, 1 + (time.process_time() - started) / seconds


def ellipses(estimate: Estimate) -> tuple[np.ndarray, np.ndarray]:
    return np.array([t.position for t in estimate.targets]), np.array([t.covariance for t in estimate.targets])


def summed_row(name: str, runs: int, steps: int | None) -> list[str]:
    scores, costs = [], []
    for seed in range(runs):
        run = SCENARIOS[name].simulate(seed, steps)
        *versions, cost = both(run, run.parameters.updated({"filter.seed": seed}))
        for estimates in versions:
            pairs = zip(estimates, true_positions(run), strict=True)
            matches = [Match.of(*ellipses(estimate), true) for estimate, true in pairs]
            scores.append(np.mean([(match.distances, match.held) for match in matches], axis=(0, 2)))
        costs.append(cost)
    errors, held = np.reshape(scores, (runs, 2, 2)).T
    typical = getattr(np, SCENARIOS[name].average)(errors, axis=1)
    cells = [f"{error:#.3g} ({share:.0%})" for error, share in zip(typical, held.mean(axis=1), strict=True)]
    return [f"`{name}`", *cells, f"{(errors[1] < errors[0]).sum()} of {runs}", f"{np.median(costs):.1f}"]


def tag_cells(run: Run, estimates: list[Estimate]) -> list[str]:
    """Walkers' and resting tags' mean errors, the right rooms, and changes of room in an hour at rest."""
    targets, truth = [target for estimate in estimates for target in estimate.targets], run.truth
    true = np.array([truth[t.name].positions[round(t.time) - 1] for t in targets])
    misses, rooms = np.array([t.position for t in targets]) - true, Rooms(run.rooms)
    held = np.einsum("ki,kij,kj->k", misses, np.linalg.inv([t.covariance for t in targets]), misses) < CHI2_95
    resting = {name for name, path in truth.items() if not np.ptp(path.positions, axis=0).any()}
    rests, errors = np.array([t.name in resting for t in targets]), np.linalg.norm(misses, axis=1)
    right = np.mean([t.room == rooms.names[number] for t, number in zip(targets, rooms.at(true), strict=True)])
    settled = sorted((t for t in targets if t.name in resting and t.time > len(run.readings) / 2), key=lambda t: t.id)
    changes = sum(a.id == b.id and a.room != b.room for a, b in pairwise(settled))
    hours = len(resting) * len(run.readings) / 2 / 3600
    errors_of = [f"{errors[some].mean():.2f} ({held[some].mean():.0%})" for some in (~rests, rests)]
    return [*errors_of, f"{right:.0%}", f"{changes / hours:.1f}"]


def tag_rows(folder: Path, steps: int | None) -> tuple[list[list[str]], float]:
    run, rows, costs = SCENARIOS["tags"].simulate(0, steps), [], []
    files = {name: str(folder / file) for name, file in run.write_site(folder).items()}
    for label, changes in (("No plan", {"floor.map": ""}), ("With the plan", {})):
        live, later, cost = both(run, run.parameters.updated(files | changes))
        rows += [[f"{label}, live", *tag_cells(run, live)], [f"{label}, smoothed", *tag_cells(run, later)]]
        costs.append(cost)
    return rows, max(costs)


def with_plan(run: Run, plan: FloorPlan, folder: Path) -> Parameters:
    write_floor_map(plan, folder / "plan.yaml")
    return run.parameters.updated({"floor.map": str(folder / "plan.yaml")})


def plan_cost(run: Run, plan: FloorPlan) -> float:
    """The best of three each, taken in turn."""
    with tempfile.TemporaryDirectory() as scratch:
        both_ways = with_plan(run, plan, Path(scratch)), run.parameters
        seconds = np.min([[tracked(run, parameters)[1] for parameters in both_ways] for _ in range(3)], axis=0)
    return seconds[0] / seconds[1]


def rooms_plan(side: int, resolution: float) -> FloorPlan:
    """A square about the origin, with walls a tenth of it apart, each with gaps."""
    place = np.arange(side) % (side // 10)
    walls = (place[:, None] < 2) & (place > side // 20)
    return FloorPlan(100 * (walls | walls.T).astype(np.int8), resolution, (-side * resolution / 2,) * 2 + (0.0,))


def loading_time(folder: Path, side: int) -> float:
    """Until the first update of a tracker, which need not prepare its plan any sooner."""
    run = SCENARIOS["tags"].simulate(0, 1)
    parameters = with_plan(run, rooms_plan(side, 0.05), folder)
    started = time.perf_counter()
    tracked(run, parameters)
    return time.perf_counter() - started


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a tiny size, to see that it runs; nothing is kept")
    quick = parser.parse_args().quick
    record = partial(results.record, keep=not quick)
    steps = 10 if quick else None

    rows = [summed_row(name, 1 if quick else runs, steps) for name, runs in RUNS.items()]
    record("smoothing", results.table(["Scenario", "Live", "Smoothed", "Runs that gain", "Time, × live"], rows))
    with tempfile.TemporaryDirectory() as scratch:
        rows, smoothing = tag_rows(Path(scratch), steps)
        loading = loading_time(Path(scratch), 400 if quick else 4000)
    record("floor_tags", results.table(["", "Walking, m", "At rest, m", "Right room", "Changes an hour at rest"], rows))
    tags, summed = SCENARIOS["tags"].simulate(0, steps or 30), SCENARIOS["multi_target"].simulate(0, steps)
    rows = [
        ["A step with a plan, 200 tags", f"{plan_cost(tags, tags.plan):.2f} × that without"],
        ["A step with a plan, four summed targets", f"{plan_cost(summed, rooms_plan(1000, 0.05)):.2f} × that without"],
        ["Tracking and smoothing 200 tags", f"{smoothing:.1f} × tracking alone"],
        ["Starting with a plan of 4,000 × 4,000 cells", f"{loading:.1f} s"],
    ]
    record("floor_cost", results.table(["Work", "Time"], rows))


if __name__ == "__main__":
    main()
