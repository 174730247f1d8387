"""The likelihood of one transmitter against its formulas and against quadrature."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from pytest import approx
from scipy import stats
from scipy.special import logsumexp

from kviff_ros.models.likelihood import GAUSSIAN_DOF, Likelihood, link_weights, packed, unpacked
from kviff_ros.models.scale import SCALES
from kviff_ros.models.signal_law import DB, SignalLaw

SENSORS = np.array([(0.0, 0.0), (8.0, 0.0), (0.0, 6.0), (8.0, 6.0)])
PLACES = np.random.default_rng(0).uniform((2, 1.5), (6, 4.5), (30, 2))
RADIO = Likelihood(SCALES["db"], SignalLaw(2.5, 0.1), additive=True)
NOISE, GAIN = 4.0, 1e-5
LOG_POWERS = np.linspace(-6, 6, 4001)[:, None, None]


def signals(places=PLACES, height=2.0):
    """(N, 4) amplitudes."""
    return GAIN / (np.sqrt(np.square(places[:, None] - SENSORS).sum(axis=2) + height**2) + 0.1) ** 2.5


LEVELS = 10 * np.log10(signals())
READ = LEVELS[0] + [3.0, 1.0, 4.0, 2.0]


def scored(likelihood, heard=(), missed=(), variance=0.0, floor=0.0, background=0.0, unit=1.0, iterations=1):
    """`heard` is value, precision and weight for each term, and `missed` is limit, precision, reception and weight."""
    sensors = [*SENSORS.T, 2.0, 0.0, 0.0, np.arange(4), np.log(unit * GAIN), background]
    tables = []
    for given, blank in ((heard, [0.0] * 3), (missed, [0.0] * 4)):
        fields = np.array(np.broadcast_arrays(*sensors, *(given or blank)))[:, : 4 * bool(given)]
        tables.append(torch.from_numpy(packed(np.zeros(fields.shape[1], np.intp), 1, fields, np.float64)))
    zeros = torch.zeros(1, 1, len(PLACES), dtype=torch.float64)
    places = likelihood.places(torch.from_numpy(PLACES.T[None]), zeros + floor)
    score = likelihood.score(places, *unpacked(*tables), zeros, zeros + variance, iterations)
    return score._make(part.squeeze().numpy() for part in score)


def assert_proportional(found, expected, within=1e-6):
    """Of log-likelihoods, which may differ by what does not depend on the place."""
    assert np.ptp(found - expected) < within < np.ptp(expected) / 5


def integrated(log_likelihoods, variance):
    """Over LOG_POWERS with a Gaussian prior: the log evidence, and the posterior's mean and variance."""
    grid = LOG_POWERS[..., 0]
    joint = log_likelihoods.sum(axis=2) - grid**2 / (2 * variance)
    evidence = logsumexp(joint, axis=0)
    weights = np.exp(joint - evidence)
    mean = (weights * grid).sum(axis=0)
    return evidence, mean, (weights * (grid - mean) ** 2).sum(axis=0)


def test_readings_have_students_t_about_the_law():
    expected = stats.t.logpdf(READ, RADIO.dof, LEVELS, NOISE).sum(axis=1)
    assert_proportional(scored(RADIO, [READ, 1 / NOISE, 1.0]).log_likelihood, expected)
    shared = replace(RADIO, independence=0.4)
    assert_proportional(scored(shared, [READ, 1 / NOISE, 1.0]).log_likelihood, 0.4 * expected)


@pytest.mark.parametrize("reception", [0.3, 0.9])
def test_a_silence_is_a_lost_packet_or_a_level_below_the_limit(reception):
    score = scored(RADIO, missed=[-68.0, 1 / NOISE, reception, 1.0])
    audible = reception * stats.norm.sf(-68.0, LEVELS, np.hypot(NOISE, NOISE / 2))  # The limit is soft.
    assert approx(audible, abs=0.01) == score.audible.T  # A logistic function stands in for Φ.
    assert score.log_likelihood == approx(np.log1p(-score.audible).sum(axis=0))


def test_a_receiver_that_gets_no_packets_says_nothing():
    alone, with_it = (
        scored(RADIO, [READ, 1 / NOISE, 1.0], missed, 0.5) for missed in ((), [-68.0, 1 / NOISE, 0.0, 1.0])
    )
    assert with_it.log_likelihood == approx(alone.log_likelihood) and with_it.log_power == approx(alone.log_power)


def test_a_floor_adds_its_height_and_its_loss():
    storeys = replace(RADIO, law=SignalLaw(2.5, 0.1, floor_loss=12 / DB), storey=3.5)
    gaps = scored(storeys, [0.0, 1 / NOISE, 1.0], floor=2.0).gaps
    assert approx(10 * np.log10(signals(height=2.0 - 7.0)) - 24) == gaps.T


@pytest.mark.parametrize("additive", [True, False])
def test_the_power_is_integrated_out(additive):
    gaussian = replace(RADIO, dof=GAUSSIAN_DOF, additive=additive)
    score = scored(gaussian, [READ, 1 / NOISE, 1.0], variance=0.8)
    evidence, mean, variance = integrated(stats.norm.logpdf(READ, LEVELS + DB * LOG_POWERS, NOISE), 0.8)
    assert_proportional(score.log_likelihood, evidence, 0.02)
    assert (score.log_power, score.power_variance) == (approx(mean, abs=1e-4), approx(variance, abs=1e-4))


@pytest.mark.parametrize("scale", ["linear", "counts"])
def test_so_it_is_where_readings_are_not_linear_in_its_logarithm(scale):
    unit, gaussian = 1e9, Likelihood(SCALES[scale], RADIO.law, additive=False, dof=1e9)
    values, means = (2 * unit * signals()[0] + 30).round(), unit * signals() * np.exp(LOG_POWERS) + 30
    exact = stats.poisson.logpmf(values, means) if scale == "counts" else stats.norm.logpdf(values, means, 20.0)
    heard = [values, 1.0 if scale == "counts" else 1 / 20, 1.0]
    score = scored(gaussian, heard, variance=0.8, background=30.0, unit=unit, iterations=6)
    evidence, mean, variance = integrated(exact, 0.8)
    near = evidence > evidence.max() - 30  # Gauss-Newton's steps are right where the readings fit.
    assert_proportional(score.log_likelihood[near], evidence[near], 0.3)
    assert score.log_power[near] == approx(mean[near], abs=0.01)
    assert score.power_variance[near] == approx(variance[near], rel=0.1)


def test_silences_make_a_tag_fainter_as_quadrature_says():
    one = np.arange(4) == 0
    gaussian, limit = replace(RADIO, dof=GAUSSIAN_DOF), -68.0
    score = scored(gaussian, [READ, 1 / NOISE, one], [limit, 1 / NOISE, 0.9, ~one], variance=0.8)
    levels = LEVELS + DB * LOG_POWERS
    exact = np.where(one, stats.norm.logpdf(READ, levels, NOISE), np.log1p(-0.9 * stats.norm.sf(limit, levels, NOISE)))
    evidence, mean, _ = integrated(exact, 0.8)
    assert_proportional(score.log_likelihood, evidence, 0.5)
    assert score.log_power == approx(mean, abs=0.3)  # Half of the posterior's width.


@pytest.mark.parametrize("share", [0.0, 0.3, 0.9])
@pytest.mark.parametrize("turns", [1, 2, 50])
def test_a_links_mean_is_worth_what_correlated_readings_are(turns, share):
    information = np.linalg.inv(share + (1 - share) * np.eye(turns)).sum()
    assert link_weights(np.float64(turns), np.float64(0), share) == approx((information**0.5, 1, 0), abs=1e-6)
    assert link_weights(np.float64(0), np.float64(turns), share)[1:] == approx((0, information), abs=1e-6)


def test_heard_and_missed_turns_share_what_a_link_is_worth():
    precision, weight, silence = link_weights(np.array([3.0, 0.0]), np.array([9.0, 0.0]), 0.5)
    assert (weight * precision**2, silence) == (approx([3 / 6.5, 0]), approx([9 / 6.5, 0]))
