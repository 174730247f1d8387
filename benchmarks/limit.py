"""How often the readings of `multi_target` allow all four targets to be placed within 0.1 at frame 5.

The reference is a sequential Monte Carlo sampler that shares no code with the tracker and makes no Gaussian
approximation. It is told the start, so a tracker that is not has less to go on. About five seconds a run.
"""

import argparse

import numba
import numpy as np
import results
from search import NEAR, from_the_papers_start

from kviff_ros.evaluation.scores import Match
from kviff_ros.scenarios import SCENARIOS
from kviff_ros.scenarios.multi_target import DT, NOISE, SENSORS, START

STEP = np.sqrt(0.1 * DT)
PARTICLES, SWEEPS = 2000, 24


@numba.njit(fastmath=True)
def log_likelihood(state, reading):
    total = 0.0
    for s in range(len(SENSORS)):
        gap = -reading[s]
        for k in range(0, 8, 2):
            gap += 10 / (np.sqrt((state[k] - SENSORS[s, 0]) ** 2 + (state[k + 1] - SENSORS[s, 1]) ** 2) + 0.1)
        total += gap * gap
    return -total / (2 * NOISE**2)


@numba.njit(fastmath=True)
def log_step(state, origin):
    total = 0.0
    for k in range(8):
        total += (state[k] - origin[k]) ** 2
    return -total / (2 * STEP**2)


@numba.njit(fastmath=True)
def sweep(states, fits, parents, moved, reading, power, random):
    """A Metropolis move of each state along the difference of two others, and one of its parent."""
    trial, n = np.empty(8), len(states)
    for i in range(n):
        a, b, origin = int(n * random.random()), int(n * random.random()), moved[parents[i]]
        length = min(1.5 * np.exp(-3.5 * random.random()), 1.0)  # A whole difference can reach another mode.
        for k in range(8):
            trial[k] = states[i, k] + length * (states[a, k] - states[b, k])
        fit = log_likelihood(trial, reading)
        if np.log(random.random()) < power * (fit - fits[i]) + log_step(trial, origin) - log_step(states[i], origin):
            states[i], fits[i] = trial, fit
        other = int(n * random.random())
        if np.log(random.random()) < log_step(states[i], moved[other]) - log_step(states[i], origin):
            parents[i] = other


def update(before: np.ndarray, reading: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """One frame. The likelihood comes in by powers that each leave 70% of the particles effective."""
    x, y = before[:, 0::2], before[:, 1::2]
    moved = before + DT * np.stack([-np.sin(x) * np.cos(y), np.cos(x) * np.sin(y)], 2).reshape(-1, 8)
    states, parents = moved + STEP * random.normal(size=moved.shape), np.arange(PARTICLES)
    fits, left = np.array([log_likelihood(state, reading) for state in states]), 1.0
    while left:
        portion = left
        while (weights := np.exp(portion * (fits - fits.max()))).sum() ** 2 < 0.7 * PARTICLES * (weights @ weights):
            portion *= 0.8
        left -= portion
        marks = (np.arange(PARTICLES) + random.random()) / PARTICLES
        kept = np.searchsorted(weights.cumsum() / weights.sum(), marks).clip(max=PARTICLES - 1)
        states, fits, parents = states[kept], fits[kept], parents[kept]
        for _ in range(SWEEPS):
            sweep(states, fits, parents, moved, reading, 1 - left, random)
    return states


def best_bet(targets: np.ndarray) -> tuple[np.ndarray, float]:
    """The (4, 2) answer that most of (N, 4, 2) particles lie within NEAR of, and their share.

    This is the Bayes decision for the measure: on average no other answer succeeds more often. The candidates are
    some of the particles, each moved to the mean of those near it (mean shift), with the targets in order of x.
    """
    ordered = np.take_along_axis(targets, targets[..., :1].argsort(axis=1), axis=1)
    bets, best = ordered[:: len(ordered) // 100], (ordered[0], 0.0)
    for _ in range(6):
        near = np.linalg.norm(bets[:, None] - ordered, axis=3).max(axis=2) < NEAR
        best = max(best, (bets[near.sum(axis=1).argmax()], near.mean(axis=1).max()), key=lambda bet: bet[1])
        bets = np.tensordot(near / near.sum(axis=1, keepdims=True).clip(1), ordered, 1)
    return best


def reference(seed: int) -> tuple[bool, bool, float]:
    """Whether the posterior's mean succeeds, whether its best bet does, and the chance that it gives that bet."""
    run, random = SCENARIOS["multi_target"].simulate(seed, 5), np.random.default_rng([seed, 2])
    states = START.ravel() + STEP * random.normal(size=(PARTICLES, 8))
    for readings in run.readings:
        states = update(states, readings.values, random)
    targets, true = states.reshape(-1, 4, 2), run.states[-1].reshape(4, 2)
    bet, chance = best_bet(targets)
    mean, best = (Match.of(answer, np.tile(np.eye(2), (4, 1, 1)), true).distances for answer in (targets.mean(0), bet))
    return mean.max() < NEAR, best.max() < NEAR, chance


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=20)
    seeds = range(parser.parse_args().runs)
    means, bets, chances = zip(*map(reference, seeds), strict=True)
    answers = (
        ("`kviff`, not told the start", [from_the_papers_start(seed) for seed in seeds], ""),
        ("Reference, told the start: its mean", means, ""),
        ("Reference, told the start: its best bet", bets, f"{sum(chances):.1f}"),
    )
    rows = [
        (name, f"{sum(found)} of {len(seeds)}", expected, ", ".join(str(seed) for seed in seeds if not found[seed]))
        for name, found, expected in answers
    ]
    results.record(
        "limit", results.table(("Answer", "All within 0.1", "Expected by the posterior", "Seeds missed"), rows)
    )


if __name__ == "__main__":
    main()
