"""How far each filter's particles are from the exact posterior, by their number: the tables of docs/results.md.

python benchmarks/flow.py DATA

The exact posterior is that of a filter on a fine grid. Every filter is given the very model that the grid has, so the
distance is only what the particles lose, and must fall towards 0 as they grow in number.
"""

import argparse
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
import results
import torch
from league_data import WALKS, scans_of, true_places
from scipy.ndimage import gaussian_filter
from scipy.stats import norm
from sites import names, numbers, read_rows

from kviff_ros import Filter, Parameters, Readings, Tracker
from kviff_ros.scenarios import cubic
from kviff_ros.tracking.tagged import builder
from kviff_ros.tracking.tagged.links import LinkSettings

SIZES = (16, 32, 64, 128, 256, 1024)
METHODS = {"`kviff`": {}, "Flow off": {"flow_steps": 0}, "`pf`": {"method": "pf"}, "`enkf`": {"method": "enkf"}}
RUNS = 4
SETTLING = 10  # The first updates are not scored, since a tracker's first guess is not the grid's.
PERIOD = 0.5  # Seconds between the scans of a walk.
LONGEST = 90.0  # Seconds. Of a recording that joins several walks, this is the first.
MOTION_NOISE = 1.0  # m / √s
HEIGHT = 1.8  # m
MARGIN = 8.0  # m around the sensors


@dataclass(frozen=True, eq=False)
class Problem:
    """The exact posterior's (runs, T, 2, n) marginals on a grid's (2, n) axes, and a filter for the same readings.

    `filtered(**settings)` gives (runs, T, N, 2) particles of equal weight.
    """

    axes: np.ndarray
    marginals: np.ndarray
    filtered: Callable[..., np.ndarray]

    def distances(self, **settings: object) -> tuple[float, float]:
        """The root-mean-square distance between the means, and the mean Wasserstein-1 distance along an axis."""
        particles = self.filtered(**settings)[:, SETTLING:].swapaxes(2, 3)
        marginals = self.marginals[:, SETTLING:]
        misses = particles.mean(axis=-1) - (marginals * self.axes).sum(axis=-1)
        spacing = self.axes[0, 1] - self.axes[0, 0]
        cells = np.rint((particles - self.axes[:, :1]) / spacing).clip(0, self.axes.shape[1] - 1).astype(int)
        counts = np.apply_along_axis(np.bincount, -1, cells, minlength=self.axes.shape[1])
        gaps = np.cumsum(counts / particles.shape[-1] - marginals, axis=-1)
        return float(np.sqrt(np.square(misses).sum(axis=-1).mean())), float(spacing * np.abs(gaps).sum(axis=-1).mean())


def cubic_sensor(first_seed: int) -> Problem:
    """Its two dimensions are independent, so each has a grid of its own."""
    seeds = range(first_seed, first_seed + RUNS)
    readings = np.array([[frame.values for frame in cubic.SCENARIO.simulate(seed).readings] for seed in seeds])
    axis = np.arange(-12, 12, 0.01)
    spread = np.sqrt(cubic.DT)
    transition = norm.pdf(axis, (axis + cubic.DT * np.cos(axis))[:, None], spread)
    density = norm.pdf(axis, 0, spread)
    marginals = []
    for values in readings.swapaxes(0, 1):
        density = density @ transition * norm.pdf(values[..., None], cubic.DT * axis**3, spread)
        density /= density.sum(axis=-1, keepdims=True)
        marginals.append(density)

    def filtered(seed: int, run: np.ndarray, **settings: object) -> list[np.ndarray]:
        one = Filter(cubic.MODEL, seed=seed, device="cpu", tails="gaussian", learn_drift=False, **settings)
        clouds = []
        for values in run:
            one.step(values)
            clouds.append(one.particles.numpy().copy())
        return clouds

    def all_runs(**settings: object) -> np.ndarray:
        return np.array([filtered(seed, run, **settings) for seed, run in zip(seeds, readings, strict=True)])

    return Problem(np.stack([axis, axis]), np.stack(marginals, axis=1), all_runs)


def real_walk(folder: Path, walk: str, seed: int) -> Problem:
    """A random walk, read through a log-distance law with Gaussian noise. The runs are tags with the same readings."""
    rows = read_rows(folder / "sensors.csv")
    ids = names(rows, "id").tolist()
    sensors = numbers(rows, "x", "y", "z")
    gains, exponent, noise = _law(folder / "calibration", ids, sensors)
    stamps, scans = scans_of(folder / walk, ids, PERIOD)
    scans = scans[stamps < stamps[0] + LONGEST]
    low = sensors[:, :2].min(axis=0) - MARGIN
    spacing = 0.1
    axes = low[:, None] + np.arange(0, np.ptp(sensors[:, :2], axis=0).max() + 2 * MARGIN, spacing)
    predicted = gains + exponent * _decay(np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1), sensors)
    density = np.ones(predicted.shape[:2])
    marginals = []
    for levels in scans:
        density = gaussian_filter(density, MOTION_NOISE * np.sqrt(PERIOD) / spacing, mode="constant", truncate=6)
        density *= np.exp(-np.nansum(np.square((levels - predicted) / noise), axis=-1) / 2)
        density /= density.sum()
        marginals.append([density.sum(axis=1), density.sum(axis=0)])
    plain = {
        "area": (*low, *axes[:, -1]),
        "filter.device": "cpu",
        "filter.seed": seed,
        "filter.learn_drift": False,
        "motion.model": "random_walk",
        "motion.noise": MOTION_NOISE,
        "motion.period": PERIOD,
        "signal.amplitude": 1.0,
        "signal.exponent": exponent,
        "sensors.ids": ids,
        **{f"sensors.{axis}": column for axis, column in zip("xyz", sensors.T, strict=True)},
        "sensors.scale": "db",
        "sensors.gain": 10 ** (gains / 10),
        "sensors.noise": noise,
        "sensors.tails": "gaussian",
        "sensors.fading": (0.0, 1.0),
        "sensors.limit": (-200.0,),
        "sensors.relearn": False,
        "targets.mode": "tagged",
        "targets.height": HEIGHT,
        "targets.strength_std": 1e-6,
    }
    return Problem(axes, np.array([marginals] * RUNS), partial(_tracked, Parameters(plain), scans))


def _decay(places: np.ndarray, sensors: np.ndarray) -> np.ndarray:
    """(..., m) the dB that each unit of the exponent adds, from (..., 2) places."""
    distances = np.hypot(np.linalg.norm(places[..., None, :] - sensors[:, :2], axis=-1), sensors[:, 2] - HEIGHT)
    return -10 * np.log10(distances + Parameters()["signal.offset"])


def _law(walks: Path, ids: list[str], sensors: np.ndarray) -> tuple[np.ndarray, float, float]:
    """Each sensor's gain in dB, the exponent and the noise, by least squares."""
    rows = read_rows(walks / "readings.csv")
    times, values = numbers(rows, "time", "value").T
    heard = names(rows, "sensor")[:, None] == np.array(ids)
    design = np.column_stack([heard, _decay(true_places(walks, times), sensors)[heard]])
    fit = np.linalg.lstsq(design, values, rcond=None)[0]
    return fit[:-1], float(fit[-1]), float(np.std(values - design @ fit))


def _tracked(parameters: Parameters, scans: np.ndarray, **settings: object) -> np.ndarray:
    # The grid's target never rests and its power never drifts, so neither must the tracker's.
    with patch.multiple(
        builder,
        LinkSettings=lambda share, length, _: LinkSettings(share, length, may_rest=False),
        StepSettings=partial(builder.StepSettings, power_memory=np.inf),
    ):
        tracker = Tracker(parameters.updated({f"filter.{name}": value for name, value in settings.items()}))
    clouds = []
    for step, levels in enumerate(scans):
        heard = np.isfinite(levels)
        ids = np.array(parameters["sensors.ids"])[heard].tolist()
        tags = tuple(f"run {run}" for run in range(RUNS) for _ in ids)
        readings = Readings(step * PERIOD, np.tile(levels[heard], RUNS), tuple(ids * RUNS), tags=tags)
        (estimate,) = tracker.feed(readings) + tracker.flush()
        clouds.append(np.array(estimate.particles()))
        if clouds[-1].shape != (RUNS, settings["particles"], 2):
            raise RuntimeError(f"asked for {settings['particles']} particles, but they are {clouds[-1].shape}")
    return np.stack(clouds, axis=1)


def table(problem: Problem, methods: dict[str, dict], sizes: list[int]) -> str:
    rows = [
        [name, *("{:#.2g} / {:#.2g}".format(*problem.distances(particles=size, **settings)) for size in sizes)]
        for name, settings in methods.items()
    ]
    return results.table(["Particles", *map(str, sizes)], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", metavar="DATA", type=Path, nargs="?", help="the folder that holds ble/, for the walk")
    parser.add_argument("--sizes", metavar="N", type=int, nargs="+", default=SIZES, help="the numbers of particles")
    parser.add_argument(
        "--tune",
        metavar="STEPS",
        type=int,
        nargs="*",
        help="use seeds from 1000 and a calibration walk, add a row for each number of flow steps, and keep nothing",
    )
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    tuning = arguments.tune is not None
    seed = 1000 if tuning else 0
    methods = METHODS | {f"{steps} flow steps": {"flow_steps": steps} for steps in arguments.tune or ()}
    results.record("flow_cubic", table(cubic_sensor(seed), methods, arguments.sizes), keep=not tuning)
    if arguments.data:
        walk = real_walk(arguments.data / "ble", "calibration" if tuning else WALKS[2], seed)
        results.record("flow_walk", table(walk, methods, arguments.sizes), keep=not tuning)


if __name__ == "__main__":
    main()
