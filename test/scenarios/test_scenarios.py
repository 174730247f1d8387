from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from tracking_support import signal

from kviff_ros import load_parameters
from kviff_ros.scenarios import NAMES, SCENARIOS

CONFIG = Path(__file__).parents[2] / "config"
STEP = 0.95 * np.eye(10) + 0.01 * np.eye(10, k=1)


def values(run):
    return np.array([readings.values for readings in run.readings])


@pytest.mark.parametrize("name", NAMES)
def test_a_seed_gives_one_run(name):
    first, again, other = (SCENARIOS[name].simulate(seed, 5).readings[-1].values.tolist() for seed in (1, 1, 2))
    assert first == again != other


@pytest.mark.parametrize(
    ("name", "plain"),
    [
        ("linear_bias", "linear"),
        ("linear_correlated", "linear"),
        ("cubic_lognormal", "cubic_cauchy"),
        ("multi_target_bias", "multi_target"),
    ],
)
def test_the_filters_are_not_told_what_is_hidden(name, plain):
    assert SCENARIOS[name].simulate(1, 2).parameters == SCENARIOS[plain].simulate(2, 2).parameters


@pytest.mark.parametrize(
    ("name", "bias", "link"), [("linear", 0, 0), ("linear_bias", 0.2, 0), ("linear_correlated", 0, 0.03)]
)
def test_the_linear_noise_is_the_papers(name, bias, link):
    run = SCENARIOS[name].simulate(0, 8000)
    kicks = run.states[1:] - run.states[:-1] @ STEP.T
    np.testing.assert_allclose(kicks.mean(axis=0), bias, atol=0.015)
    np.testing.assert_allclose(
        np.cov(kicks.T), 0.1 * np.eye(10) + link * (np.eye(10, k=1) + np.eye(10, k=-1)), atol=0.006
    )
    assert (values(run) - run.states).var() == pytest.approx(0.1, rel=0.03)


@pytest.mark.parametrize(
    ("name", "law", "bias"),
    [("cubic", stats.norm, 0), ("cubic_cauchy", stats.cauchy, 0), ("cubic_lognormal", stats.lognorm(1), 0.3)],
)
def test_the_cubic_noise_is_the_papers(name, law, bias):
    run = SCENARIOS[name].simulate(0)
    x = run.states
    assert stats.kstest(((values(run) - 0.1 * x**3) / 0.1**0.5).ravel(), law.cdf).pvalue > 0.01
    assert stats.kstest((x[1:] - x[:-1] - 0.1 * np.cos(x[:-1])).ravel(), stats.norm(bias, 0.1**0.5).cdf).pvalue > 0.01


@pytest.mark.parametrize(("name", "pull"), [("multi_target", 0.0), ("multi_target_bias", 0.02)])
def test_the_four_targets_move_and_sound_as_in_the_paper(name, pull):
    run = SCENARIOS[name].simulate(0, 2000)
    p = run.states.reshape(-1, 4, 2)
    x, y = p[:-1, :, 0], p[:-1, :, 1]
    kicks = p[1:] - p[:-1] - 0.1 * np.stack([-np.sin(x) * np.cos(y), np.cos(x) * np.sin(y)], axis=2)
    assert (kicks * p[:-1]).sum() / np.square(p[:-1]).sum() == pytest.approx(-pull, abs=0.002)
    assert (kicks + pull * p[:-1]).std() == pytest.approx(0.1, rel=0.02)
    assert (values(run) - [signal(targets) for targets in p]).var() == pytest.approx(0.001, rel=0.03)


def test_acoustic_targets_stay_in_bounds_and_the_prior_is_vague():
    runs = [SCENARIOS["acoustic"].simulate(seed) for seed in range(30)]
    places = np.array([run.states.reshape(40, 4, 4)[..., :2] for run in runs])
    priors = np.array([run.parameters["targets.initial_state"] for run in runs]).reshape(30, 4, 4)[..., :2]
    assert 2 <= places.min() < places.max() <= 38
    assert 0 <= priors.min() < priors.max() <= 40
    assert 6 < (priors - places[:, 0]).std() < 10


@pytest.mark.parametrize("name", ["multi_target", "acoustic"])
def test_the_shipped_file_holds_the_scenarios_model(name):
    shipped, told = load_parameters(CONFIG / f"{name}.yaml"), SCENARIOS[name].simulate(0, 1).parameters
    drawn = {"targets.initial_state"} if name == "acoustic" else set()
    for parameter in set(told) - {"sensors.ids"} - drawn:
        assert shipped[parameter] == pytest.approx(told[parameter]), parameter
