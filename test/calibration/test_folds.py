"""The law of each fold has not seen that fold."""

import numpy as np
from calibration_walks import Walk, fades
from pytest import approx

from kviff_ros.calibration.fitting.folds import Folds
from kviff_ros.calibration.fitting.noise import Misses


def gains_by_fold(walk):
    laws = Folds.of(walk.fitted().located, False, lambda: None).laws
    return np.array([10 * np.log10(law.fit.values()["sensors.gain"][2]) for law in laws])


def test_errors_of_one_fold_stay_out_of_the_law_that_is_judged_on_it():
    clean, spoilt = Walk(frames=240), Walk(frames=240)
    spoilt.values[np.arange(240) // 20 % 4 == 0, 2] += 1.5
    changes = gains_by_fold(spoilt) - gains_by_fold(clean)
    assert changes[0] == approx(0.0, abs=0.1)
    assert changes[1:].min() > 0.2


def test_the_noise_is_that_of_other_places_than_the_law_was_fitted_at():
    calibration = Walk(frames=60, shadow_db=fades).fitted()
    fitted = Misses.of(calibration.located, calibration.located.predicted())
    assert np.mean(calibration.plain.noise / fitted.noise) > 1.03
