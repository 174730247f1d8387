from dataclasses import replace

import numpy as np
import pytest
from calibration_walks import PLACES, Walk, loops
from pytest import approx

from kviff_ros.calibration.procedure import calibrate
from kviff_ros.calibration.tuning import trial
from kviff_ros.calibration.tuning.outcome import Outcome
from kviff_ros.core.errors import InputError
from kviff_ros.parameters.parameters import Parameters
from kviff_ros.tracking.tracker import Tracker

NOISES = ("sensors.noise", "motion.noise")
QUICK = {"map.gain_db": [], "motion.model": "random_walk", "targets.height": 0.0}


def tracked(values, walk):
    tracker = Tracker(Parameters({**values, "filter.particles": 100}))
    estimates = [estimate for readings in walk.recording() for estimate in tracker.feed(readings)]
    return Outcome(
        [
            (np.array([t.position for t in e.targets]), np.array([t.covariance for t in e.targets]), point[None])
            for e, point in zip(estimates, walk.paths[0], strict=True)
        ]
    )


def test_errors_that_last_widen_the_noise_so_that_new_walks_get_honest_ellipses():
    def lasting(seed, frames):
        law = {"noise": 0.2, "background": np.zeros(9)}
        walk = Walk("db", frames, law=law, path=lambda t, _: loops(t / 4, seed), seed=seed)
        white = np.random.default_rng(seed).normal(0, 2.0, (frames + 3, 9))
        walk.values += sum(white[shift : shift + frames] for shift in range(4))
        return walk

    walk, others = lasting(0, 600), [lasting(seed, 200) for seed in (1, 2, 3)]
    calibration = calibrate(walk.recording(), walk.truth(), walk.given() | QUICK)
    measured = {name: np.divide(calibration.values[name], calibration.widening) for name in NOISES}
    assert np.median(measured["sensors.noise"]) == approx(4.0, rel=0.1)
    assert np.mean([tracked(calibration.values, other).held() for other in others]) >= 0.88
    assert tracked(calibration.values | measured, others[0]).held() < 0.8


def test_counts_at_utm_coordinates_are_calibrated_and_tracked(monkeypatch):
    monkeypatch.setattr(trial, "_POSITIONS", 60)
    shift = np.array([500_000.0, 5_400_000.0, 0.0])
    walk = Walk("counts", 300, layout=PLACES + shift, path=lambda t, _: loops(t) + shift[:2])
    calibration = calibrate(walk.recording(), walk.truth(), walk.given() | QUICK)
    assert calibration.values["signal.exponent"] == approx(2.0, abs=0.07)
    assert calibration.values["area"] == approx(np.tile(shift[:2], 2) + np.array([-0.5, -0.5, 10.5, 10.5]), abs=0.01)
    assert not calibration.warnings
    assert np.median(tracked(calibration.values, replace(walk, frames=40, seed=9)).distances) < 0.2


@pytest.mark.parametrize(
    ("walk", "given", "message"),
    [
        (Walk(frames=50, path=lambda t, _: np.ones((len(t), 2))), {}, "a target that moves"),
        (Walk(frames=50), {"sensors.gain": 2}, "sensors.gain cannot be given"),
        (Walk(frames=50), {"signal.exponnet": 2}, "nearest name is signal.exponent"),
    ],
)
def test_what_cannot_be_calibrated_is_refused(walk, given, message):
    with pytest.raises(InputError, match=message):
        calibrate(walk.recording(), walk.truth(), walk.given() | given)
