from dataclasses import replace

import numpy as np
import pytest
from calibration_walks import GAINS, PLACES, Walk, fades, loops, lying_at, tagged
from pytest import approx

from kviff_ros.calibration.fitting import trial
from kviff_ros.calibration.fitting.trial import Outcome
from kviff_ros.calibration.procedure import calibrate
from kviff_ros.calibration.reporting.report import describe
from kviff_ros.core.errors import InputError
from kviff_ros.core.truth import Path
from kviff_ros.parameters.parameters import Parameters
from kviff_ros.tracking.tracker import Tracker

QUICK = {"map.gain_db": [], "motion.model": "random_walk", "targets.height": 0.0}


def tracked(values, walk):
    tracker = Tracker(Parameters({**values, "filter.particles": 100}))
    estimates = [estimate for readings in walk.recording() for estimate in tracker.feed(readings)]
    targets = [estimate.targets[0] for estimate in estimates]
    return Outcome.of([(t.position, t.covariance, point) for t, point in zip(targets, walk.paths[0], strict=True)])


def test_errors_of_the_place_are_written_as_fading_and_new_walks_get_honest_ellipses():
    def faded(phase, frames):
        law = {"noise": 3.0, "background": np.zeros(9)}
        return Walk("db", frames, law=law, path=lambda t, _: loops(t, phase), shadow_db=fades, seed=phase)

    walk = faded(0, 400)
    values = calibrate(walk.recording(), walk.truth(), walk.given() | {"map.gain_db": []}).values
    assert np.median(values["sensors.noise"]) == approx(np.hypot(3, 3), rel=0.1)
    held = [tracked(values, faded(phase, 150)).held() for phase in (1, 2, 3, 4)]
    assert np.mean(held) >= 0.88  # One walk has too few independent errors to tell.
    assert tracked(values | {"sensors.fading": [0.0, 1.0], "sensors.independence": 1.0}, faded(2, 150)).held() < 0.85


def test_tags_left_at_known_places_give_the_law_and_a_default_motion():
    places = np.random.default_rng(0).uniform(0, 10, (25, 2))
    law = {"noise": 1.0, "background": np.zeros(9)}
    walks = {
        f"t{k}": Walk("db", 12, (1.0 + k % 4,), law=law, path=lying_at(*at), seed=k) for k, at in enumerate(places)
    }
    for_ever = np.array([[-np.inf, np.inf]])
    truth = {name: Path.of_stops(for_ever, at[None]) for name, at in zip(walks, places, strict=True)}
    calibration = calibrate(tagged(walks), truth, walks["t0"].given())
    assert calibration.values["signal.exponent"] == approx(2.6, abs=0.15)
    assert calibration.values["sensors.gain"] == approx(GAINS, rel=0.06)
    assert np.median(calibration.outcome.distances) < 0.3
    # A stroll, from one sensor to the next in 7 s.
    assert calibration.values["motion.noise"] / np.sqrt(calibration.values["motion.damping"]) == approx(0.7, rel=0.01)
    assert "says nothing of how targets move" in describe(calibration)


def test_counts_at_utm_coordinates_are_calibrated_and_tracked(monkeypatch):
    monkeypatch.setattr(trial, "_UPDATES", 100)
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
        (Walk(frames=5), {}, "needs 100 usable readings but has 45"),
        (Walk(frames=50), {"sensors.gain": 2}, "sensors.gain cannot be given"),
        (Walk(frames=50), {"signal.exponnet": 2}, "nearest name is signal.exponent"),
    ],
)
def test_what_cannot_be_calibrated_is_refused(walk, given, message):
    with pytest.raises(InputError, match=message):
        calibrate(walk.recording(), walk.truth(), walk.given() | given)
