"""Whom the relearner blames, given residuals that are made up here."""

from dataclasses import replace

import numpy as np
import pytest
from tag_support import PLACES, hall, loops

from kviff_ros.core.area import Area
from kviff_ros.core.estimate import Estimate, TargetTable
from kviff_ros.core.faults import Faults
from kviff_ros.core.scan import Scan
from kviff_ros.intake.sensors.monitor import SensorMonitor
from kviff_ros.intake.sensors.registry import SensorRegistry
from kviff_ros.models.sensor_model import SensorModel
from kviff_ros.tracking.feedback import Feedback

WALK = loops(60, speed=1.2)[:, 0]
ONE = np.arange(12) == 5


def taught(path, off_db, noise=3.0, inside=1.0, ids=None, **changes):
    """The feedback and the faults after a tag was heard once a second along a path, so many dB off the calibration.

    The residuals follow the corrections, and the model itself must stay as it is.
    """
    parameters, faults, random = hall(**changes), Faults(), np.random.default_rng(0)
    registry, model = SensorRegistry(parameters, faults), SensorModel(parameters)
    feedback, monitor = Feedback(parameters, True, registry, model, faults), SensorMonitor(registry, 5.0, faults)
    gain, sensors = model.gain.copy(), np.column_stack([PLACES, np.full(12, 2.0)])
    for step, place in enumerate(path):
        corrected = 10 * np.log10(np.exp(feedback.relearner.corrections().log_gain))
        surprise = (corrected - off_db + random.normal(0, noise, 12)) / 3.0
        scan = Scan(float(step), np.arange(12), np.full(12, -70.0), sensors, np.ones(12), np.zeros(12, int), ["a"])
        means = np.array([[*place, 0, 0, 1]])
        table = TargetTable.of([0 if ids is None else ids[step]], means, np.eye(4)[None], scan.time, ["a"])
        estimate = Estimate(
            scan.time, replace(table, inside=inside), means[0], 1, 1, False, None, surprise, sources=means[[0] * 12, :2]
        )
        feedback.observe(scan, estimate, Area.around(PLACES), monitor)
    np.testing.assert_array_equal(model.gain, gain)
    return feedback, faults


@pytest.mark.parametrize(("off", "found"), [(-12, -12), (9, 9), (-45, -20)])
def test_a_sensor_that_is_off_everywhere_is_corrected_within_bounds(off, found):
    feedback, faults = taught(WALK, off * ONE)
    assert faults.counts == {"sensor changed": 1}
    assert 10 * np.log10(feedback.learnt()["sensors.gain"]) == pytest.approx(found * ONE, abs=1.5)


@pytest.mark.parametrize(
    "case",
    [
        {"path": np.tile([[3.0, 3.0], [9.0, 4.0], [15.0, 9.0]], (300, 1)), "off_db": -20 * ONE},
        {"path": WALK, "off_db": np.full(12, -12.0)},
        {"path": WALK, "off_db": 10 * (-1.0) ** np.arange(12)},
        {"path": WALK, "off_db": -20 * ONE, "noise": 15.0},
        {"path": WALK, "off_db": -12 * ONE, "inside": 0.4},
        {"path": WALK, "off_db": -12 * ONE, "ids": np.arange(60) // 4},
    ],
    ids=["three places", "a weak tag", "all are off", "nothing fits", "outside", "passers-by"],
)
def test_nobody_is_blamed_without_evidence_against_one_sensor(case):
    feedback, faults = taught(**case)
    assert (feedback.learnt(), faults.counts) == ({}, {})


def test_without_relearning_a_change_is_only_reported():
    feedback, faults = taught(WALK, -12 * ONE, sensors__relearn=False)
    assert (feedback.learnt(), feedback.relearner.blamed()) == ({}, ("r05",))
    assert faults.counts == {"sensor changed": 1} and "left as it is" in faults.messages["sensor changed"]
