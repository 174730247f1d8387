from dataclasses import replace

import numpy as np
import torch

from kviff_ros.core.estimate import Estimate, TargetTable
from kviff_ros.nodes.tracker.outputs.live_tags import PARTICLES, LiveTags


def estimate(time, gone=(), **ids):
    """Each tag, and each of its particles, is at (id, time)."""
    means = np.array([(i, time, 0, 0, 1) for i in ids.values()], float).reshape(-1, 5)
    table = TargetTable.of(list(ids.values()), means, np.zeros((len(ids), 4, 4)), time, list(ids))
    return Estimate(time, table, means.ravel(), 1, 1, False, torch.tensor(means).expand(5, -1, -1), [], gone=gone)


def shown(tags, now=0.0):
    table, clouds = tags.at(now)
    particles = clouds.get("particles", np.empty((0, PARTICLES, 2)))
    assert np.array_equal(particles, np.repeat(table.positions[:, None], PARTICLES, axis=1))
    assert table.ids.tolist() == table.positions[:, 0].tolist()
    return list(zip(table.names, table.ids.tolist(), table.times.tolist(), strict=True))


def test_each_tag_keeps_its_latest_estimate_in_order_of_id():
    tags = LiveTags(100.0)
    assert shown(tags) == []
    for each in (estimate(1, b=1, a=0), estimate(2), estimate(3, c=2, a=0)):
        tags.add(each, 0.0)
    assert shown(tags) == [("a", 0, 3), ("b", 1, 1), ("c", 2, 3)]
    tags.add(estimate(4, gone=(2,), b=1), 0.0)
    assert shown(tags) == shown(tags) == [("a", 0, 3), ("b", 1, 4)]


def test_floors_and_stages_stay_with_their_tags_when_a_listener_comes_late():
    tags, early, late = LiveTags(100.0), estimate(1, a=0), estimate(2, b=1)
    tags.add(replace(early, table=replace(early.table, floors=["cellar"], inside=np.array([0.25]))), 0.0)
    stages = {"predicted": torch.full((5, 1, 2), 9.0)}
    tags.add(replace(late, table=replace(late.table, floors=["1"]), stages=stages), 0.0)
    table, clouds = tags.at(0.0)
    assert (table.floors, table.inside.tolist()) == (["cellar", "1"], [0.25, 1.0])
    assert np.array_equal(clouds["predicted"][:, 0, 0], [np.nan, 9.0], equal_nan=True)


def test_a_tag_that_was_started_afresh_stands_once():
    tags = LiveTags(100.0)
    for each in (estimate(1, a=0, b=1), estimate(2, a=2), estimate(3, gone=(1,), b=3)):
        tags.add(each, 0.0)
    assert shown(tags) == [("a", 2, 2), ("b", 3, 3)]


def test_tags_time_out_when_nothing_more_comes_and_can_return():
    tags = LiveTags(10.0)
    tags.add(estimate(1, a=0), 500.0)
    tags.add(estimate(5, b=1), 504.0)
    assert [len(shown(tags, now)) for now in (509.0, 511.0, 515.0)] == [2, 1, 0]
    tags.add(estimate(6, a=0), 516.0)
    assert shown(tags, 516.0) == [("a", 0, 6)]
    tags.clear()
    assert shown(tags, 516.0) == []


def test_a_stamp_far_ahead_does_not_time_out_the_tags_that_come_after_it():
    tags = LiveTags(10.0)
    for each in (estimate(3600, ghost=0), estimate(2, a=1), estimate(1, b=2)):
        tags.add(each, 0.0)
    assert shown(tags) == [("a", 1, 2), ("b", 2, 1)]
    assert [tags.trails(estimate(time)) for time in (1, 2, 3)] == [True, False, False]
