"""A short `kviff compare`, which fails if accuracy falls. The bounds are the full comparison's targets."""

import numpy as np
import pytest
from tracking_support import paper_run, positions, track

from kviff_ros.evaluation.scores import Match
from kviff_ros.evaluation.trial import run_trial
from kviff_ros.scenarios import SCENARIOS


def error(name, column, runs):
    scenario = SCENARIOS[name]
    means = [
        run_trial(name, column, seed, {"filter.device": "cpu"}).errors[scenario.score].mean() for seed in range(runs)
    ]
    return getattr(np, scenario.average)(means)


@pytest.mark.parametrize(
    ("name", "runs", "bounds"),
    [
        ("linear", 1, {"kalman": 1.02}),
        ("linear_correlated", 1, {"kalman": 1.02}),
        ("linear_bias", 2, {"kalman": 0.95}),
        ("cubic", 10, {"pf": 1.0, "enkf": 1.0, "yau_yau": 1.03}),
        ("cubic_cauchy", 2, {"pf": 0.7, "pf_student_t": 1.0}),
        ("cubic_lognormal", 1, {"pf": 0.9, "enkf": 0.9}),
        ("multi_target", 5, {"enkf": 0.65}),
        ("multi_target_bias", 5, {"enkf": 0.65}),
    ],
)
def test_kviff_beats_the_baselines(name, runs, bounds):
    ours = error(name, "kviff", runs)
    for column, bound in bounds.items():
        assert ours <= bound * error(name, column, runs), column


def test_kviff_beats_the_published_acoustic_record():
    assert error("acoustic", "kviff", 10) < 0.66


def test_the_ellipses_hold_the_truth_about_as_often_as_they_say():
    held = []
    for seed in range(5):
        parameters, readings, path = paper_run(seed, filter__particles=200)
        for estimate, true in zip(track(parameters, readings)[0], path, strict=True):
            held.append(Match.of(positions(estimate), np.array([t.covariance for t in estimate.targets]), true).held)
    assert 0.90 <= np.mean(held) <= 0.99
