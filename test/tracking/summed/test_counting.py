"""Counting transmitters whose readings fade."""

import numpy as np
import pytest
from scipy import stats
from tracking_support import faded, positions, radios, track, walk

from kviff_ros.tracking.summed.search.count_evidence import DOF, count_evidence, sum_bias


def counts(parameters, readings):
    return np.array([len(estimate.targets) for estimate in track(parameters, readings)[0]])


def test_the_evidence_is_the_mean_of_student_t_likelihoods():
    random = np.random.default_rng(0)
    signals, background, noise = random.uniform(0, 2, (1, 50, 3)), np.array([0.5, 0.2, 0.9]), np.array([2.0, 3, 4])
    both = np.stack([0 * signals[0], signals[0]])
    spread = noise * np.sqrt(1 + (2.3**2 - 1) * np.square(both / (both + background)))
    densities = stats.t.pdf(10 * np.log10(both + background), DOF, scale=spread * np.sqrt((DOF - 2) / DOF))
    subsets = [[0, 1, 2], [1, 2], [0, 2], [0, 1]]
    factors = [np.diff(np.log(densities[..., some].prod(axis=2).mean(axis=1)))[0] for some in subsets]
    evidence = count_evidence(signals, background, noise, 0)
    np.testing.assert_allclose(np.diff(evidence.log_evidence, axis=0)[0], factors)
    assert evidence.for_one_more() == pytest.approx([min(factors)])


@pytest.mark.parametrize("fading", [2.0, 5.0, 8.0])
def test_the_bias_of_a_sum_is_that_of_log_normal_signals(fading):
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    levels = 10 * np.log10((10 ** (fading * nodes / 10) + 10 ** (fading * nodes[:, None] / 10)) / 2)
    assert sum_bias(np.array(fading)) / 2 == pytest.approx(weights @ levels @ weights / (2 * np.pi), rel=0.05)


@pytest.mark.parametrize(
    ("changes", "louder"),
    [({}, 0), ({"sensors.noise": 9.0}, 0), ({"sensors.fading": [0.4, 0.5], "targets.strength_std": 1.6}, 6)],
    ids=["true noise", "widened noise", "unknown power"],
)
def test_transmitters_that_come_and_go_are_counted_and_the_one_that_stays_keeps_its_id(changes, louder):
    path = walk([[-2.5, 1.5], [2.5, -2.0]], 160)
    path[:10] = path[:25, 1] = path[50:, 1] = path[150:] = np.nan
    estimates = track(radios(**changes), faded(path, louder=louder))[0]
    expected = {9: [], 24: [0], 49: [0, 1], 149: [0], 159: []}
    assert {step: [target.id for target in estimates[step].targets] for step in expected} == expected
    assert np.linalg.norm(positions(estimates[49]) - path[49], axis=1).max() < 1.2


def test_no_more_than_the_stated_maximum_are_counted():
    assert counts(radios(targets__max_count=1), faded(walk([[-2.5, 1.5], [2.5, -2.0]], 20))).max() == 1


def test_silence_is_no_target_where_most_places_are_out_of_hearing():
    parameters = radios(area=[-100, -100, 100, 100], targets__strength_std=5.0)
    assert not counts(parameters, faded(np.full((100, 1, 2), np.nan))).any()


@pytest.mark.parametrize("present", [0, 1])
def test_one_sensor_that_reads_20_db_too_much_is_no_target(present):
    readings = faded(walk([-2.5, 1.5] if present else [np.nan] * 2, 50))
    for one in readings:
        one.values[2] += 20
    assert set(counts(radios(), readings)[2:]) == {present}
