"""What a link's updates tell the filter in all, against the exact worth of correlated readings."""

import numpy as np
import pytest
from pytest import approx
from scipy import stats

from kviff_ros.tracking.tagged.links import Links, LinkSettings, Pairs

SHARE, LENGTH = 0.4, 2.0
SLOT, ONE = np.array([1]), np.ones(1)


def told(values, stride):
    """The innovations of a tag that goes so far each second. A second sensor keeps the time, and NaN is a miss."""
    links = Links(2, LinkSettings(SHARE, LENGTH, may_rest=False, memory=1e12))
    links.forget(SLOT)
    zeros, updates = np.zeros(2), []
    for step, value in enumerate(values):
        read = np.nan_to_num([value, 0.0])
        pairs = Pairs(np.zeros(2, np.intp), np.arange(2), np.isfinite([value, 0.0]) * 1.0, read, read, zeros, zeros)
        updates.append(links.update(SLOT, ONE, stride * ONE, np.array([step == 0]), pairs))
    return updates


def terms(updates):
    """The means, precisions and weights of all the first sensor's terms."""
    return np.hstack([[one.means[:, 0], one.precisions[:, 0], one.weights[:, 0]] for one in updates])


def test_the_updates_of_a_resting_link_add_up_to_the_likelihood_of_its_mean():
    values, levels = np.random.default_rng(0).normal(size=40), np.linspace(-4, 4, 17)[:, None]
    means, precisions, weights = terms(told(values, 0.0))
    deviation = np.sqrt(SHARE + (1 - SHARE) / 40)
    total = stats.t.logpdf((levels - means) * precisions, 6) @ weights
    assert total == approx(stats.t.logpdf((levels[:, 0] - values.mean()) / deviation, 6), abs=1e-4)


def test_a_resting_tags_silences_count_as_one_look_at_the_place():
    values = np.append([0.0, 0.0], np.full(200, np.nan))
    silence = sum(one.silences[0] for one in told(values, 0.0))
    assert silence == approx(200 / (1 + SHARE * 201), rel=1e-3)


@pytest.mark.parametrize("stride", [0.1, 0.6, 2.0, 40.0])
def test_a_moving_links_readings_are_worth_what_they_are_under_markov_fading(stride):
    _, precisions, weights = terms(told(np.zeros(200), stride))
    apart = stride * np.abs(np.subtract.outer(range(200), range(200)))
    exact = np.linalg.inv(SHARE * np.exp(-apart / LENGTH) + (1 - SHARE) * np.eye(200)).sum()
    assert weights @ precisions**2 == approx(exact, rel=0.1)
