import numpy as np
import pytest
from calibration_walks import GAINS, LAWS, NO_MAP, PLACES, Walk
from pytest import approx

RAISED = PLACES + np.outer(1 + 1.5 * (np.arange(9) % 2), [0, 0, 1])


def assert_recovered(fit, walk, strength=1.0):
    values, law = fit.values, walk.law
    assert values["signal.exponent"] == approx(law["exponent"], abs=0.07)
    assert values["signal.offset"] == approx(law["offset"], abs=0.12)
    assert values["signal.amplitude"] == approx(law["amplitude"] * strength, rel=0.15)
    assert values["targets.height"] == approx(walk.height, abs=0.12)
    assert values["sensors.gain"] == approx(GAINS, rel=0.06)
    assert values["sensors.background"] == approx(law["background"], abs=0.12 * np.abs(law["background"]).max())
    assert np.median(fit.misses.noise) == approx(law["noise"], rel=0.05)


@pytest.mark.parametrize("scale", LAWS)
def test_the_simulated_law_comes_back(scale):
    walk = Walk(scale, seed=1)
    fit = walk.fitted()
    assert_recovered(fit, walk)


@pytest.mark.parametrize("scale", LAWS)
def test_one_wild_reading_in_twenty_changes_nothing(scale):
    walk = Walk(scale, seed=1)
    spoiled = walk.values.ravel()[::20]
    spoiled[:] = np.resize([1e256, 1e6, -1e9, np.nan, 42e3, -np.inf], len(spoiled))
    assert_recovered(walk.fitted(), walk)


def test_each_sensor_has_its_own_noise():
    noise = np.linspace(1, 5, 9)
    assert Walk("db", law={"noise": noise}).fitted().values["sensors.noise"] == approx(noise, rel=0.2)


def test_three_targets_of_unequal_strength_are_told_apart():
    walk = Walk("linear", strengths=(1.0, 4.0, 2.0))
    fit = walk.fitted()
    assert_recovered(fit, walk, strength=2.0)
    powers = fit.located.fit.unknowns()["powers"].numpy()
    assert np.exp(powers - powers[0]) == approx([1, 4, 2], rel=0.01)


@pytest.mark.parametrize(("layout", "height"), [(RAISED, 0.3), (PLACES, 1.5)], ids=["below", "above the floor"])
def test_the_targets_height_comes_back(layout, height):
    walk = Walk("linear", layout=layout, height=height)
    assert_recovered(walk.fitted(), walk)


def test_sensors_that_move_are_fitted_where_they_were():
    walk = Walk("linear", drift=lambda times: np.sin(times / 9)[:, None, None] * np.array([2.0, -1.0, 0.0]))
    assert_recovered(walk.fitted(positions=True), walk)


def test_decibels_without_a_noise_floor_get_none():
    walk = Walk("db", law={"background": np.zeros(9)})
    assert_recovered(walk.fitted(), walk)


def test_readings_in_tiny_units_fit_as_well():
    walk = Walk("linear", law={"amplitude": 1e-11, "background": np.full(9, 2e-12), "noise": 5e-14})
    values = walk.fitted().values
    assert values["signal.exponent"] == approx(1.2, abs=0.02)
    assert values["signal.amplitude"] * 1e11 == approx(1, rel=0.03)


def test_a_held_value_stays_and_the_rest_is_fitted_around_it():
    walk = Walk("linear", height=1.5)
    fit = walk.fitted(NO_MAP | {"signal.exponent": 1.2, "targets.height": 1.5})
    assert (fit.values["signal.exponent"], fit.values["targets.height"]) == (1.2, 1.5)
    assert_recovered(fit, walk)
