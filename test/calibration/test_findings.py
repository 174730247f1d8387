import numpy as np
from calibration_walks import NO_MAP, Walk, loops


def warnings_of(walk):
    warnings = walk.fitted(NO_MAP | {"targets.height": 0.0}).warnings
    return "\n".join(warning for warning in warnings if "to try the tracker on" not in warning)


def test_a_good_walk_gets_no_warning():
    assert warnings_of(Walk("linear", frames=300)) == ""


def test_dead_sensors_are_named():
    walk = Walk("linear", frames=300)
    walk.values[:, 1], walk.values[:, 5] = np.nan, 0.0
    walk.values[:, 7] = np.random.default_rng(0).normal(2, 0.05, 300)
    silent, deaf = warnings_of(walk).splitlines()
    assert "no usable readings from 001;" in silent
    assert "005, 007 do not follow the target" in deaf


def test_a_walk_in_one_corner_covers_too_little():
    assert "covers too little" in warnings_of(Walk("linear", frames=300, path=lambda t, phase: 0.3 * loops(t)))


def test_a_truth_that_belongs_to_another_walk_is_noticed():
    walk = Walk("linear", frames=300)
    walk.paths[0] = np.random.default_rng(0).uniform(0, 10, (300, 2))
    assert "no sensor's readings follow the target" in warnings_of(walk)


def test_decibels_taken_for_amplitudes_are_noticed():
    walk = Walk("db", frames=100)
    walk.scale = "linear"
    assert "use --scale db" in warnings_of(walk)


def test_counts_that_are_not_poisson_are_noticed():
    walk = Walk("counts", frames=300)
    walk.values *= 9
    assert "scatter 3." in warnings_of(walk)
