import time

import numpy as np
import pytest
from calibration_walks import GAINS, Walk, loops, lying_at
from pytest import approx

from kviff_ros.calibration import online
from kviff_ros.calibration.online import Learner, uncalibrated
from kviff_ros.calibration.procedure import starting_values
from kviff_ros.core.faults import Faults
from kviff_ros.core.readings import Readings
from kviff_ros.parameters.parameters import Parameters
from kviff_ros.tracking.tracker import Tracker

RADIO = {"background": np.zeros(9), "noise": 2.0}


@pytest.fixture
def learner():
    given = Walk().given() | {"filter.seed": 7}
    learner = Learner(Parameters(given), given, Faults())
    yield learner
    learner.close()


def answered(learner, walk):
    """What the learner gives once it has heard a walk and its calibration has ended."""
    for readings in walk.recording():
        learner.hear(readings)
    deadline, parameters = time.monotonic() + 300, learner.poll()
    while learner.busy and time.monotonic() < deadline:
        time.sleep(0.05)
        parameters = learner.poll()
    return parameters


def test_only_a_scale_without_a_calibration_asks_for_learning():
    assert uncalibrated({"sensors.scale": "db", "sensors.file": "sensors.csv", "signal.exponent": 2.5})
    assert not uncalibrated({"sensors.file": "sensors.csv"})
    assert not uncalibrated({"sensors.scale": "db", "signal.amplitude": 1e-5})


def test_starting_values_from_one_scan_already_track():
    walk = Walk(frames=60, law=RADIO)
    tracker = Tracker(Parameters(starting_values(walk.recording()[:1], walk.given())))
    places = [estimate.targets[0].position for readings in walk.recording() for estimate in tracker.feed(readings)]
    assert np.median(np.hypot(*(places - walk.paths[0]).T)) < 2.5  # Half the spacing.


def test_a_node_starts_at_once_learns_and_keeps_that_through_a_quiet_spell(learner, monkeypatch):
    learner.hear(Readings(999.0, np.full(9, np.nan)))
    assert learner.poll() is None and not learner.ready
    walk = Walk(frames=150, law=RADIO, path=lambda t, _: loops(2 * t))
    learner.hear(Readings(999.5, walk.values[0]))
    learner.hear(Readings(999.6, walk.values[0]))
    assert learner.poll().sensors.gain == (1.0,) and learner.ready

    learner.hear(Readings(1001.5, walk.values[0] + 10))
    assert learner.poll() is not None and learner.poll() is None  # Renewed once.
    walk.times += 2
    learnt = answered(learner, walk)
    assert 10 * np.log10(learnt.sensors.gain / GAINS) == approx(0, abs=2)
    assert learnt.filter.seed == 7 and learner.state.startswith("learnt from")

    monkeypatch.setattr(online, "MOST_READINGS", 1000)
    quiet = Walk(frames=200, law=RADIO, path=lying_at(3.0, 7.0))
    quiet.times += 80
    answered(learner, quiet)
    kept = Parameters(learner.values)
    assert 10 * np.log10(np.divide(kept.sensors.gain, learnt.sensors.gain)) == approx(0, abs=0.5)
    assert kept.motion.noise == approx(learnt.motion.noise, rel=0.1) and learner.state.startswith("learnt from")


def test_closing_ends_a_calibration_that_is_under_way(learner):
    for readings in Walk(frames=100).recording():
        learner.hear(readings)
        learner.poll()
    assert learner.busy
    learner.close()
    assert learner._child.returncode < 0
