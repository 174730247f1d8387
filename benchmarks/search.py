"""How well targets are found, counted and found again, with the paper's sensors and noise. Nothing here is timed."""

import argparse
from dataclasses import replace

import numpy as np
import results

from kviff_ros import Readings, Tracker
from kviff_ros.evaluation.scores import Match
from kviff_ros.evaluation.trial import true_positions
from kviff_ros.scenarios import SCENARIOS, multi_target
from kviff_ros.scenarios.scenario import target_run, trajectory

NEAR = 0.1
UNKNOWN = {"targets.initial_state": ()}


def distances(run, seed: int, changes: dict | None = None, readings: list | None = None) -> tuple[list, list]:
    """Each frame's matched distances, with infinity for every target too many or too few, and the estimates."""
    tracker = Tracker(run.parameters.updated({"filter.seed": seed, **(changes or {})}))
    estimates = [estimate for one in readings or run.readings for estimate in tracker.feed(one)]
    frames = []
    for estimate, true in zip(estimates, true_positions(run), strict=True):
        true, found = true[~np.isnan(true[:, 0])], np.reshape([t.position for t in estimate.targets], (-1, 2))
        matched = Match.of(found, np.tile(np.eye(2), (len(found), 1, 1)), true).distances
        frames.append(np.append(matched, np.full(abs(len(found) - len(true)), np.inf)))
    return frames, estimates


def drawn(random: np.random.Generator, targets: np.ndarray):
    return target_run(multi_target.TOLD, multi_target.SENSORS, targets, multi_target.heard(random, targets))


def from_the_papers_start(seed: int) -> bool:
    return distances(SCENARIOS["multi_target"].simulate(seed, 5), seed, UNKNOWN)[0][-1].max() < NEAR


def from_anywhere(seed: int) -> bool:
    random = np.random.default_rng(seed)
    targets = trajectory(random.uniform(-4, 4, (4, 2)), lambda now: multi_target.step(random, now), 5)
    return distances(drawn(random, targets), seed, UNKNOWN)[0][-1].max() < NEAR


def frames_counted_right(seed: int) -> float:
    frames = distances(SCENARIOS["come_and_go"].simulate(seed), seed)[0]
    return float(np.mean([frame.sum() < NEAR * max(len(frame), 1) for frame in frames]))


def frames_to_find_a_jump(seed: int) -> float:
    """One target moves 3 units towards the middle before frame 21."""
    random = np.random.default_rng(seed)
    before = trajectory(multi_target.START, lambda now: multi_target.step(random, now), 20)
    start, moved = before[-1].copy(), seed % 4
    start[moved] -= 3 * start[moved] / np.linalg.norm(start[moved])
    after = trajectory(start, lambda now: multi_target.step(random, now), 10)
    estimates = distances(drawn(random, np.concatenate([before, after])), seed)[1][20:]
    found = [
        min(np.linalg.norm(t.position - true[moved]) for t in e.targets)
        for e, true in zip(estimates, after, strict=True)
    ]
    return next((frame + 1 for frame, distance in enumerate(found) if distance < NEAR), np.inf)


def held_by_ellipses(seed: int) -> float:
    run = SCENARIOS["multi_target"].simulate(seed)
    shown = [[(t.position, t.covariance) for t in estimate.targets] for estimate in distances(run, seed)[1]]
    pairs = zip(shown, true_positions(run), strict=True)
    return float(np.mean([Match.of(*map(np.array, zip(*found, strict=True)), true).held for found, true in pairs]))


def ghosts(frames: int, seed: int) -> int:
    run, random = SCENARIOS["come_and_go"].simulate(seed, 1), np.random.default_rng(seed)
    tracker = Tracker(run.parameters)
    noise = (Readings(0.1 * k, multi_target.NOISE * random.normal(size=25)) for k in range(frames))
    return len({target.id for one in noise for estimate in tracker.feed(one) for target in estimate.targets})


def with_faults(seed: int) -> tuple[float, float]:
    """The OMAT of a clean run, and of that run with 2% wild and 5% missing readings and one sensor stuck."""
    run, random = SCENARIOS["multi_target"].simulate(seed), np.random.default_rng([seed, 1])
    values = np.array([readings.values for readings in run.readings])
    stuck, chance = random.integers(25), random.random(values.shape)
    values[20:, stuck] = values[20, stuck]
    values = np.where(chance < 0.02, random.choice([1e6, -1e256, 0.0, 60.0, 300.0], values.shape), values)
    values[chance > 0.95] = np.nan
    faulty = [replace(readings, values=row) for readings, row in zip(run.readings, values, strict=True)]
    return tuple(float(np.mean(distances(run, seed, readings=given)[0])) for given in (None, faulty))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=20)
    parser.add_argument("--seed", type=int, default=0, help="the first run's")
    arguments = parser.parse_args()
    seeds = range(arguments.seed, arguments.seed + arguments.runs)
    held = np.mean([held_by_ellipses(seed) for seed in seeds])
    rows = [("`multi_target`: the truth within the 95% ellipses", f"{held:.1%}")]
    for label, check in (("the paper's start", from_the_papers_start), ("random places", from_anywhere)):
        found = [check(seed) for seed in range(seeds.start, seeds.start + 10 * len(seeds))]  # These runs are short.
        shares = f"{sum(found[: len(seeds)])} of {len(seeds)} runs, and {sum(found)} of {len(found)}"
        rows.append((f"Four targets at {label}, not given: all within 0.1 at frame 5", shares))
    right = np.mean([frames_counted_right(seed) for seed in seeds])
    waits = [frames_to_find_a_jump(seed) for seed in seeds]
    clean, faulty = np.array([with_faults(seed) for seed in seeds]).T
    ratios = f"median {np.median(faulty / clean):.2f} ×, worst {max(faulty / clean):.2f} ×"
    rows += [
        ("`come_and_go`: the count right and the OMAT under 0.1", f"{right:.1%} of frames"),
        ("A target moved 3 units is within 0.1 again", f"median frame {np.median(waits):g}, latest {max(waits):g}"),
        ("Targets confirmed in 10,000 frames of an empty area", ghosts(10_000, arguments.seed)),
        ("OMAT with 2% wild and 5% missing readings and a stuck sensor, against clean", ratios),
    ]
    results.record("search", results.table(("Measure", "Result"), rows))


if __name__ == "__main__":
    main()
