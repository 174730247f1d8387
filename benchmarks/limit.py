"""How often the readings of `multi_target` allow all four targets to be placed within 0.1 at frame 5.

The reference shares no code with the tracker. It finds the modes of the posterior of whole trajectories, and draws
from the mixture of their Laplace approximations. Its search starts from the truth and its mirror images, so it cannot
miss the right mode; the modes' weights come from the readings alone.
"""

import argparse

import numpy as np
import results
from search import NEAR, from_the_papers_start

from kviff_ros.evaluation.scores import Match
from kviff_ros.scenarios import SCENARIOS
from kviff_ros.scenarios.multi_target import DT, NOISE, SENSORS, START

FRAMES, STARTS, DRAWS = 5, 48, 2000
SIZE = FRAMES * START.size
STEP = np.sqrt(0.1 * DT)
ANYWHERE = 4.0  # the spread of a start that is not told


def moved(places: np.ndarray) -> np.ndarray:
    return places + DT * np.sin(places) * np.cos(places[..., ::-1]) * [-1, 1]


def residuals(paths: np.ndarray, readings: np.ndarray, first: float) -> np.ndarray:
    """(..., n) of the readings and the steps of (..., FRAMES, 4, 2) paths, whose squares add up to −2 log posterior."""
    ranges = np.hypot(paths[..., :1] - SENSORS[:, 0], paths[..., 1:] - SENSORS[:, 1])
    parts = (
        ((10 / (ranges + 0.1)).sum(axis=-2) - readings) / NOISE,
        (paths[..., 0, :, :] - moved(START)) / first,
        (paths[..., 1:, :, :] - moved(paths[..., :-1, :, :])) / STEP,
    )
    return np.concatenate([part.reshape(*paths.shape[:-3], -1) for part in parts], axis=-1)


def modes(paths: np.ndarray, readings: np.ndarray, first: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Levenberg-Marquardt from (B, FRAMES, 4, 2) paths. Returns them, their Hessians and their log evidence."""
    damping, nudges = np.full((len(paths), 1, 1), 100.0), 1e-7 * np.eye(SIZE).reshape(SIZE, *paths.shape[1:])
    for _ in range(30):
        now = residuals(paths, readings, first)
        slopes = (residuals(paths[:, None] + nudges, readings, first) - now[:, None]) / 1e-7
        hessians, costs = slopes @ slopes.swapaxes(1, 2), np.square(now).sum(axis=1)
        trial = paths - np.linalg.solve(hessians + damping * np.eye(SIZE), slopes @ now[..., None]).reshape(paths.shape)
        better = (np.square(residuals(trial, readings, first)).sum(axis=1) < costs)[:, None, None]
        paths, damping = np.where(better[..., None], trial, paths), np.where(better, damping / 4, 6 * damping + 1)
    return paths, hessians, -(costs + np.linalg.slogdet(hessians)[1]) / 2


def posterior(true: np.ndarray, readings: np.ndarray, first: float, random: np.random.Generator) -> np.ndarray:
    """(DRAWS, 4, 2) places at the last frame."""
    starts = np.tile(true, (STARTS, 1, 1, 1))
    starts[1:, ..., 1] *= random.choice([1, 1, -1, 0.2], (STARTS - 1, 1, 4))
    starts[1:] += 0.05 * random.normal(size=starts[1:].shape)
    paths, hessians, evidence = modes(starts, readings, first)
    same = np.abs(paths[:, None] - paths).max(axis=(2, 3, 4)) < 0.03
    weights = np.exp(evidence - evidence.max()) / same.sum(axis=1)
    chosen = random.choice(STARTS, DRAWS, p=weights / weights.sum())
    roots = np.linalg.cholesky(np.linalg.inv(hessians)[:, -8:, -8:])
    return paths[chosen, -1] + (roots[chosen] @ random.normal(size=(DRAWS, 8, 1))).reshape(-1, 4, 2)


def best_bet(targets: np.ndarray) -> tuple[np.ndarray, float]:
    """The (4, 2) answer that most of (N, 4, 2) draws lie within NEAR of, and their share.

    This is the Bayes decision for the measure: on average no other answer succeeds more often. The candidates are
    some of the draws, each moved to the mean of those near it (mean shift), with the targets in order of x.
    """
    ordered = np.take_along_axis(targets, targets[..., :1].argsort(axis=1), axis=1)
    bets, best = ordered[:: len(ordered) // 100], (ordered[0], 0.0)
    for _ in range(6):
        near = np.linalg.norm(bets[:, None] - ordered, axis=3).max(axis=2) < NEAR
        best = max(best, (bets[near.sum(axis=1).argmax()], near.mean(axis=1).max()), key=lambda bet: bet[1])
        bets = np.tensordot(near / near.sum(axis=1, keepdims=True).clip(1), ordered, 1)
    return best


def reference(seed: int, first: float) -> tuple[bool, float]:
    """Whether the posterior's best bet succeeds, and the chance that it gives that bet."""
    run = SCENARIOS["multi_target"].simulate(seed, FRAMES)
    true, readings = run.states.reshape(FRAMES, 4, 2), np.array([one.values for one in run.readings])
    bet, chance = best_bet(posterior(true, readings, first, np.random.default_rng([seed, 2])))
    return Match.of(bet, np.tile(np.eye(2), (4, 1, 1)), true[-1]).distances.max() < NEAR, chance


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=40)
    seeds = range(parser.parse_args().runs)
    answers = {"`kviff`, not told the start": ([from_the_papers_start(seed) for seed in seeds], "")}
    for name, first in (("Reference, not told", ANYWHERE), ("Reference, told the start", STEP)):
        found, chances = zip(*(reference(seed, first) for seed in seeds), strict=True)
        answers[name] = (found, f"{np.mean(chances):.0%}")
    rows = [
        (name, f"{sum(found)} of {len(seeds)}", expected, ", ".join(str(seed) for seed in seeds if not found[seed]))
        for name, (found, expected) in answers.items()
    ]
    heading = ("Answer", "All within 0.1", "Its own posterior expects", "Seeds missed")
    results.record("limit", results.table(heading, rows))


if __name__ == "__main__":
    main()
