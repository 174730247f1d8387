"""What the node works out for the page."""

import io
import math

import numpy as np
import pytest
from live_support import table
from PIL import Image

from kviff_ros.core.readings import Readings
from kviff_ros.models.floor_plan import FloorPlan
from kviff_ros.nodes.web import pictures, site, targets
from kviff_ros.nodes.web.feed import Feed
from kviff_ros.parameters.parameters import Parameters


def test_a_trail_grows_only_with_news_and_starts_again_with_another_tag_or_an_earlier_time():
    shown = targets.Targets()
    for now, (name, time) in enumerate([("a", 10), ("a", 10), ("a", 11), ("a", 5), ("b", 6)]):
        shown.update({0: (table([name], [(now, 0)], time=time), 0.0)}, now)
    assert shown.trails(0, 4) == [(0, [[0, 0, 0, 1]]), (2, [[0, 2, 0, 0]]), (3, [[0, 3, 0, 1]]), (4, [[0, 4, 0, 1]])]
    assert shown.trails(3, 4) == shown.trails(0, 3.5 + targets.TRAIL_SECONDS) == [(4, [[0, 4, 0, 1]])]
    shown.update({0: (table(["b"], [(5, 0)], time=17), -10.0)}, 5)  # A demo begins its next round.
    assert shown.trails(4, 5) == [(5, [[0, 5, 0, 1]])]


def test_memory_is_bounded_and_the_latest_heard_are_shown(monkeypatch):
    monkeypatch.setattr(targets, "MOST_SHOWN", 2)
    monkeypatch.setattr(targets, "MOST_TRAIL_POINTS", 6)
    shown = targets.Targets()
    for now in range(10):
        places = [(0, 0), (1, 1), (2, 2), (math.nan, 0)]
        shown.update({0: (table(list("abcd"), places, time=np.add([2, 1, 3, 4], now)), 0.0)}, now)
    assert (shown.count, shown.columns["name"], len(shown.trails(0, 9))) == (4, ["a", "c"], 3)


def test_shards_and_summed_targets_keep_apart():
    shown = targets.Targets()
    slanted = table(None, [(0, 0)], covariance=((2.5, 1.5), (1.5, 2.5)), ids=[7])
    shown.update({0: (slanted, -90.0), 1: (table(["cat"], [(1, 1)], ids=[7]), 0.0)}, 0.0)
    assert [shown.columns[key] for key in ("name", "id", "heard")] == [["target 7", "cat"], [7, 2**32 + 7], [10, 100]]
    ellipse = [shown.columns[key][0] for key in ("major", "minor", "angle")]
    assert ellipse == pytest.approx([2 * 2.4477, 2.4477, math.pi / 4], abs=2e-4)


def test_a_large_plan_is_shrunk_and_keeps_a_thin_wall(monkeypatch):
    monkeypatch.setattr(pictures, "LONGEST_SIDE", 3)
    cells = np.zeros((6, 9), np.int8)
    cells[:, 4], cells[3:, 6:] = 100, -1
    place, png = pictures.floor_picture(FloorPlan(cells, 0.5, (1.0, 2.0, 0.0)))
    assert np.asarray(Image.open(io.BytesIO(png))).tolist() == [[1, 2, 1], [1, 2, 0]]
    assert place == {"origin": (1.0, 2.0, 0.0), "pixel": 1.5, "bounds": [1.0, 2.0, 5.5, 5.0]}


def test_sensors_have_their_exact_places_and_the_health_that_all_shards_agree_on():
    north = 5_400_000.2
    layout = Parameters({"sensors.ids": ["a", "b", "c, d", "e"], "sensors.x": [0, 1, 2, 3], "sensors.y": [north] * 4})
    cloud = Readings(0.0, np.array([-70.0, -80.0]), ("a", "b"), np.float32([(0, north, 0), (9, 9, 0)]).astype(float))
    reports = [{"silent sensors": "a, c, d", "faulty sensors": "b"}, {"silent sensors": "c, d"}]
    assert [tuple(row.values())[:5] for row in site.sensor_rows(layout, [cloud], reports)] == [
        ("a", 0, north, -70.0, "ok"),
        ("b", 9, 9, -80.0, "faulty"),
        ("c, d", 2, north, None, "silent"),
        ("e", 3, north, None, "waiting"),
    ]
    assert {row["health"] for row in site.sensor_rows(layout, [cloud], [], quiet=True)} == {"silent"}


def test_the_dots_wait_a_second_at_most_for_their_clouds_and_never_go_back():
    feed = Feed()

    def shown(*messages):
        for part, stamp, time in messages:
            feed.add(part, stamp, time, stamp)
        stamp, parts = feed.moment(time)
        return stamp, sorted(parts)

    assert shown(("targets", 1, 0.0), ("particles", 1, 0.0), ("targets", 2, 0.1)) == (1, ["particles", "targets"])
    assert shown(("particles", 2, 0.1)) == (2, ["particles", "targets"])
    assert shown(("kalman", 1, 0.1)) == (2, ["particles", "targets"])
    assert shown(("targets", 3, 5.0)) == (2, ["particles", "targets"])
    assert shown(("targets", 3, 6.1)) == (3, ["targets"])
