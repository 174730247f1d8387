import pytest

from kviff_ros.nodes.tracker.outputs.topics import Pace


def published(offers, seconds):
    pace, times = Pace(), []
    for now in offers:
        if pace.wait(now) <= 0:
            pace.spend(now, seconds)
            times.append(now)
    return times


def test_a_flood_is_published_at_the_rate():
    assert len(published([n / 1000 for n in range(10_000)], 0.05)) == pytest.approx(200, abs=5)


def test_a_short_burst_goes_out_at_once():
    offers = [second + n / 1000 for second in range(5) for n in range(4)]
    assert published(offers, 0.05) == offers
