"""Summed transmitters that are not like the calibration's: weaker, stronger, or seldom heard."""

import numpy as np
import pytest
from tracking_support import IDS, errors, signal, site, track, walk

from kviff_ros import Readings

PATH = walk([[-2.0, 1.0], [2.0, -1.5]], 30, seed=1000)


def in_db(offsets, times):
    random, strengths = np.random.default_rng(1000), 10 ** (np.array(offsets) / 10)
    return [
        Readings(time, 10 * np.log10(signal(targets, strengths=strengths, exponent=2)) + random.normal(size=25), IDS)
        for time, targets in zip(times, PATH, strict=False)
    ]


def radio(**changes):
    return site(sensors__scale="db", sensors__noise=1.0, signal__exponent=2.0, targets__count=2, **changes)


@pytest.mark.parametrize("offset", [-8, 8])
def test_transmitters_8_db_off_are_followed_as_well(offset):
    times = 0.1 * np.arange(1, 31)
    clean = errors(track(radio(), in_db([0, 0], times))[0], PATH)
    estimates = track(radio(targets__strength_std=1.0), in_db([offset, offset], times))[0]
    assert np.median(errors(estimates, PATH)[5:]) < 1.3 * np.median(clean[5:])
    np.testing.assert_allclose(10 * np.log10(estimates[-1].table.strengths), offset, atol=0.7)


def test_silence_at_the_transmitters_own_rhythm_is_no_pause_but_a_longer_one_is():
    times = np.cumsum([10.0] * 10 + [60.0])
    estimates, tracker = track(radio(motion__noise=0.05, sensors__timeout=1.0), in_db([0, 0], times))
    assert [estimate.searching for estimate in estimates] == [False] * 10 + [True]
    assert tracker.faults.counts["pause"] == 1
