import numpy as np
import pytest

from kviff_ros.core.faults import Faults
from kviff_ros.core.readings import Readings
from kviff_ros.io.messages.arrivals import ClockCorrector

START = 1.7e9


def corrected(offset, rate=1.0, lag=0.0, period=0.5, seconds=30):
    """Twelve sensors hear the same packets, and their messages take up to 50 ms. Returns true times and errors."""
    rng, clocks = np.random.default_rng(0), ClockCorrector(faults := Faults())
    heard = [(t, s) for t in np.arange(0, seconds, period) for s in range(12) if rng.random() < 0.9]
    messages = sorted((START + lag + (t + rng.uniform(0, 0.05)) / rate, t, s) for t, s in heard)
    stamps = [
        clocks.corrected(Readings(START + t + offset(t, s), np.zeros(1), (f"s{s}",)), arrival).time
        for arrival, t, s in messages
    ]
    times = np.array([t for _, t, _ in messages])
    return times, np.array(stamps) - START - times, faults


@pytest.mark.parametrize(("rate", "lag"), [(1, 0), (1, 1e6), (1.1, 1e6), (5, 1e6), (0.2, 1e6)])
@pytest.mark.parametrize("offset", [20, -20, 2, 3600, -1.7e9 + 100])
def test_clocks_that_are_off_are_named_and_corrected_within_a_few_messages(offset, rate, lag):
    times, errors, faults = corrected(lambda t, s: offset * (s < 3), rate, lag)
    assert np.abs(errors[times > 4]).max() < 0.15
    assert all(f"s{s}" in faults.messages["clock offset"] for s in range(3))
    assert "s3" not in faults.messages["clock offset"]


def test_the_clock_that_agrees_with_the_arrivals_wins_against_most():
    times, errors, faults = corrected(lambda t, s: 20 * (s < 9))
    assert np.abs(errors[times > 4]).max() < 0.05 and "20.0 s ahead" in faults.messages["clock offset"]


def test_a_clock_that_is_set_right_is_believed_at_once():
    times, errors, _ = corrected(lambda t, s: 20 * (s == 0 and t < 10))
    assert np.abs(errors[times > 4]).max() < 0.05


@pytest.mark.parametrize(("rate", "period"), [(1, 0.5), (1000, 0.5), (100, 10), (0.1, 0.5)])
@pytest.mark.parametrize(
    "offset",
    [lambda t, s: 0, lambda t, s: -100 * (t // 100), lambda t, s: 500 * (t == 50 and s == 3)],
    ids=["in order", "looping", "a stray stamp"],
)
def test_one_clock_is_left_alone_at_any_speed(offset, rate, period):
    assert not corrected(offset, rate, 1e6, period, seconds=250)[2].counts
