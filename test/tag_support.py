"""Simulated tags in a hall, with readings worked out here and not by the tracker's own law."""

import numpy as np
from tracking_support import dotted

from kviff_ros import Parameters, Readings, Tracker

PLACES = np.array([(x, y) for y in (0.0, 6.0, 12.0) for x in (0.0, 6.0, 12.0, 18.0)])
IDS = tuple(f"r{number:02d}" for number in range(12))
PERIOD, NOISE = 0.5, 3.0
HALL = {
    "sensors.ids": IDS,
    "sensors.x": PLACES[:, 0],
    "sensors.y": PLACES[:, 1],
    "sensors.z": [2.0] * 12,
    "sensors.scale": "db",
    "sensors.noise": NOISE,
    "sensors.fading": [0.1, 1.0],
    "signal.amplitude": 1e-5,
    "signal.exponent": 2.5,
    "motion.model": "constant_velocity",
    "motion.noise": 0.25,
    "motion.damping": 0.2,
    "motion.period": PERIOD,
    "area": [-1, -1, 19, 13],
    "filter.particles": 128,
    "filter.device": "cpu",
}


def hall(**changes):
    """`a__b` sets the parameter a.b."""
    return Parameters(HALL | dotted(changes))


def loops(steps, count=1, speed=0.5):
    """(steps, count, 2) on ellipses through the hall, each from another start."""
    angles = speed / 5 * PERIOD * np.arange(steps)[:, None] + 2.4 * np.arange(count)
    return np.stack([9 + 6 * np.cos(angles), 6 + 4 * np.sin(angles)], axis=-1)


def levels(paths, sensors=PLACES):
    """(..., m) noise-free dBm."""
    return -50 - 25 * np.log10(np.sqrt(np.square(paths[..., None, :] - sensors).sum(axis=-1) + 4) + 0.1)


def heard(paths, seed=0, noise=NOISE, **options):
    clean = levels(paths, **options)
    return clean + np.random.default_rng(seed).normal(0, noise, clean.shape)


def messages(values, names=None, period=PERIOD):
    """A message per step of (steps, tags, m) values. NaN is not sent."""
    names = np.array(names or [f"tag{k}" for k in range(values.shape[1])], object)
    for step, scan in enumerate(values):
        tags, sensors = np.nonzero(~np.isnan(scan))
        if len(tags):
            yield Readings(
                period * (step + 1), scan[tags, sensors], tuple(IDS[s] for s in sensors), tags=tuple(names[tags])
            )


def follow(parameters, readings):
    """Each name's list of targets, and the tracker."""
    tracker, tracks = parameters if isinstance(parameters, Tracker) else Tracker(parameters), {}
    for estimate in [estimate for one in readings for estimate in tracker.feed(one)] + tracker.flush():
        for target in estimate.targets:
            tracks.setdefault(target.name, []).append(target)
    return tracks, tracker


def places(track):
    return np.array([target.position for target in track])


def misses(tracks, paths, first=10, period=PERIOD):
    """The errors of tag0, tag1 and so on from a step on, and whether each 95% ellipse held the truth."""
    targets = [(k, t) for k in range(paths.shape[1]) for t in tracks[f"tag{k}"] if t.time > first * period]
    gaps = np.array([t.position - paths[round(t.time / period) - 1, k] for k, t in targets])
    squares = np.einsum("ki,kij,kj->k", gaps, np.linalg.inv([t.covariance for _, t in targets]), gaps)
    return np.hypot(*gaps.T), squares < 5.991


def error(parameters, values, paths, **options):
    return np.median(misses(follow(parameters, messages(values))[0], paths, **options)[0])
