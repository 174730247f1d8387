"""The choices, against a stand-in for the tracker whose best settings are known."""

import numpy as np
from pytest import approx

from kviff_ros.calibration.tuning.choice import Choice, honest_fading, tune
from kviff_ros.calibration.tuning.motion_fit import MotionFit
from kviff_ros.calibration.tuning.outcome import Outcome

MOTIONS = [MotionFit("random_walk", 0.5), MotionFit("constant_velocity", 0.1)]


def trial(error, overconfidence=1.0):
    draws = np.random.default_rng(3).normal(size=(300, 1, 2))

    def attempt(choice):
        spread = np.eye(2)[None] * (error(choice) * choice.widening / overconfidence) ** 2
        return Outcome([(error(choice) * draw, spread, np.zeros((1, 2))) for draw in draws])

    return attempt


def test_what_was_measured_stands_unless_something_is_clearly_better():
    choice, _ = tune(MOTIONS, 0.0, 1.0, trial(lambda choice: 1.0 if choice.motion.noise == 0.5 else 0.97))
    assert choice == Choice(MOTIONS[0], 1.0, 1.0)


def test_ellipses_half_as_wide_as_the_errors_are_doubled():
    choice, outcome = tune(MOTIONS, 0.0, 1.0, trial(lambda choice: 1.0, overconfidence=2.0))
    assert choice.widening == approx(2.0, rel=0.1)
    assert outcome.held() == approx(0.95, abs=0.02)


def test_the_strength_gets_room_to_spare_unless_that_costs_accuracy():
    assert tune(MOTIONS, 0.3, 1.0, trial(lambda choice: 1.0))[0].strength_std == 1.0
    assert tune(MOTIONS, 0.3, 1.0, trial(lambda choice: 1.0 + choice.strength_std))[0].strength_std == 0.3


def test_a_clearly_better_model_is_taken_with_its_best_noise():
    def error(choice):
        return 3.0 if choice.motion.model == "random_walk" else 1 + abs(np.log(choice.motion.noise / 0.025))

    assert tune(MOTIONS, 0.0, 1.0, trial(error))[0] == Choice(MotionFit("constant_velocity", 0.025), 1.0, 1.0)


def test_the_fading_is_changed_only_for_ellipses_that_are_too_small_or_too_large():
    measured = Choice(MOTIONS[0], 1.0, fading=(0.3, 1.0))

    def needing(distance):
        return lambda choice: trial(lambda choice: 1.0, overconfidence=distance / choice.fading[1])(choice)

    assert honest_fading(measured, needing(1.0))[0] == measured
    assert honest_fading(measured, needing(0.6))[0] == measured  # Bolder is no more accurate here.
    assert honest_fading(measured, trial(lambda choice: choice.fading[1], overconfidence=0.6))[0].fading == (0.2, 0.67)
    assert honest_fading(measured, needing(1.5))[0].fading == (0.45, 1.5)
