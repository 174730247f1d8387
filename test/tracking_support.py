"""Simulated sites for the tracker's tests, with readings worked out here and not by the tracker's own law."""

from dataclasses import replace

import numpy as np

from kviff_ros import Parameters, Readings, Tracker
from kviff_ros.evaluation.scores import omat
from kviff_ros.scenarios import SCENARIOS

GRID = np.array([(x, y, 0.0) for y in range(-4, 5, 2) for x in range(-4, 5, 2)], dtype=float)
IDS = tuple(f"s{number:02d}" for number in range(25))
NOISE = 0.001**0.5
QUICK = {"filter.particles": 100, "filter.device": "cpu"}


def site(**changes):
    """The paper's sensors and noise, with randomly walking targets. `a__b` sets the parameter a.b."""
    values = {"sensors.ids": IDS, "sensors.x": GRID[:, 0], "sensors.y": GRID[:, 1], "sensors.noise": NOISE}
    return Parameters(values | QUICK | {"motion.noise": 0.1**0.5} | dotted(changes))


def dotted(changes):
    return {name.replace("__", "."): value for name, value in changes.items()}


def walk(start, steps, seed=0, step=0.05):
    """(steps, K, 2)."""
    start = np.reshape(start, (-1, 2))
    return start + np.cumsum(np.random.default_rng(seed).normal(0, step, (steps, *start.shape)), axis=0)


def signal(targets, sensors=GRID, strengths=1.0, exponent=1.0, height=0.0):
    """(m,) for (K, 2) targets, of which a NaN one is absent."""
    places = np.column_stack([targets, np.full(len(targets), height)])
    reach = np.linalg.norm(places[:, None] - sensors, axis=2) + 0.1
    return np.nansum(10 * np.reshape(strengths, (-1, 1)) / reach**exponent, axis=0)


def frames(path, seed=0, **law):
    random = np.random.default_rng(seed + 77)
    return [
        Readings(round(0.1 * (k + 1), 9), signal(targets, **law) + random.normal(0, NOISE, 25), IDS)
        for k, targets in enumerate(path)
    ]


def with_value(readings, sensor, value):
    values = readings.values.copy()
    values[sensor] = value
    return replace(readings, values=values)


def track(parameters, readings):
    tracker = Tracker(parameters)
    return [estimate for one in readings for estimate in tracker.feed(one)] + tracker.flush(), tracker


def positions(estimate):
    return np.reshape([target.position for target in estimate.targets], (-1, 2))


def errors(estimates, path):
    """The OMAT of each estimate against the path's frame of the same index."""
    return np.array(
        [omat(positions(one), true[~np.isnan(true[:, 0])]) for one, true in zip(estimates, path, strict=True)]
    )


def paper_run(seed, steps=None, name="multi_target", **changes):
    """A scenario's parameters, readings and (T, K, 2) true path."""
    run = SCENARIOS[name].simulate(seed, steps)
    return run.parameters.updated(QUICK | dotted(changes)), run.readings, run.states.reshape(len(run.states), -1, 2)


FLOOR = 0.01
CHEQUER = slice(None, None, 2)  # 13 sensors


def radios(**changes):
    law = {"signal.exponent": 3, "sensors.background": FLOOR, "targets.height": 0.5, "sensors.scale": "db"}
    told = {"sensors.noise": 4.0, "targets.count": 0, "area": [-4, -4, 4, 4], "filter.particles": 64}
    return site(**(law | told | changes))


def faded(path, seed=0, louder=0.0, sensors=CHEQUER):
    """Each signal fades by 5 dB, independently, and the receivers add 2 dB of their own."""
    random, readings = np.random.default_rng(seed), []
    for step, targets in enumerate(path):
        each = np.array([signal(one[None], GRID[sensors], exponent=3, height=0.5) for one in targets])
        power = (each * 10 ** random.normal(louder / 10, 0.5, each.shape)).sum(axis=0) + FLOOR
        readings.append(Readings(0.1 * step, random.normal(10 * np.log10(power), 2), IDS[sensors]))
    return readings
