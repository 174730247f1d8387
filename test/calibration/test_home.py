"""Hours of rest and passers-by after a walk must not make what is learnt any worse."""

import time

import numpy as np
import pytest
from tracking_support import track

from kviff_ros import InputError, Parameters
from kviff_ros.calibration.online import Learner
from kviff_ros.calibration.procedure import calibrate
from kviff_ros.core.faults import Faults
from kviff_ros.evaluation.scores import Match
from kviff_ros.scenarios import home

WALK, SEED = 600, 0


def lived(seconds, walk=WALK):
    """The same seed gives the same home, whatever the walk."""
    return home.draw(np.random.default_rng(SEED), seconds, walk, carried=False)


DAY = lived(6 * home.HOUR)
GIVEN = {f"sensors.{name}": DAY.parameters[f"sensors.{name}"] for name in ("ids", "x", "y", "z", "scale")}


def on_the_next_walk(values):
    """The phone's mean error, how often its ellipse holds, and its speed along each axis."""
    run = lived(2 * WALK, 2 * WALK)
    parameters = Parameters(values | {"targets.tags": ["phone"], "filter.particles": 256})
    estimates = track(parameters, (readings for readings in run.readings if readings.time > WALK))[0]
    targets = [target for estimate in estimates[10:] for target in estimate.targets]
    matches = [
        Match.of(t.position[None], t.covariance[None], run.truth["phone"].at(np.array([t.time]))) for t in targets
    ]
    error, held = np.mean([(match.distances, match.held) for match in matches], axis=(0, 2))
    return error, held, values["motion.noise"] / np.sqrt(2 * values["motion.damping"])


@pytest.fixture(scope="module")
def after_the_walk():
    calibration = calibrate(lived(WALK).readings, None, GIVEN)
    assert calibration.basis == "readings"
    return on_the_next_walk(calibration.values)


def assert_no_worse(values, after_the_walk):
    error, held, speed = on_the_next_walk(values)
    assert error < 1.1 * after_the_walk[0] and held > 0.85 and speed > 0.7 * after_the_walk[2]


def test_in_one_file(after_the_walk):
    calibration = calibrate(DAY.readings, None, GIVEN)
    assert calibration.basis == "readings" and not calibration.warnings
    assert_no_worse(calibration.values, after_the_walk)


@pytest.fixture
def new_learner():
    learners = []
    yield lambda given=GIVEN: learners.append(Learner(Parameters(given), given, Faults())) or learners[-1]
    for learner in learners:
        learner.close()


def taught(learner, recording):
    for readings in recording:
        learner.hear(readings)
    deadline = time.monotonic() + 300
    while (learner.poll() is not None or learner.busy) and time.monotonic() < deadline:
        time.sleep(0.05)
    return learner


def test_in_a_node_that_is_restarted_after_the_walk(after_the_walk, new_learner):
    first = taught(new_learner(), lived(WALK).readings)
    assert first.state.startswith("learnt from")
    memory, second = first.memory(), new_learner()
    second.recall(memory)
    assert second.ready and second.poll().sensors.gain == Parameters(first.values).sensors.gain

    taught(second, (readings for readings in DAY.readings if readings.time > WALK))
    assert second.state.startswith("learnt from")
    assert second.memory()["lessons"]["times"].min() < WALK / 2 < WALK < second.memory()["lessons"]["times"].max()
    assert_no_worse(second.values, after_the_walk)

    elsewhere = new_learner(GIVEN | {"sensors.x": 2 * home.SENSORS[:, 0]})
    with pytest.raises(InputError, match="another site"):
        elsewhere.recall(memory)
    assert not elsewhere.ready
