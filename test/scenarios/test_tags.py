from collections import defaultdict

import numpy as np
import pytest
import torch

from kviff_ros.models.floor import Floor
from kviff_ros.models.rooms import Rooms
from kviff_ros.scenarios import building, tags


@pytest.fixture(scope="module")
def run():
    return tags.SCENARIO.simulate(0, 60)


def test_some_tags_rest_and_the_others_walk_through_doors():
    paths = np.array([tags._path(np.random.default_rng(seed), np.arange(0, 100, 0.1)) for seed in range(100)])
    points = torch.tensor(paths)
    assert not Floor(tags.PLAN, "cpu").crosses(points[:, :-1], points[:, 1:]).any()
    visited = [len(set(rooms)) for rooms in Rooms(tags.ROOMS).at(paths).tolist()]
    assert 45 < visited.count(1) < 75 and max(visited) > 4


def test_walls_are_counted_along_the_line_of_sight():
    to_first, to_last = tags.OFFICE.walls_between(np.array([(3.0, 3.0), (20.0, 2.0), (3.0, 20.0), (1.0, 12.0)])).T[
        [0, -1]
    ]
    assert to_first.tolist() == [0, 2, 2, 1] and to_last[3] == 0


def test_tags_have_their_own_rates_and_a_resting_one_repeats_its_fading(run):
    heard = defaultdict(list)
    for readings in run.readings:
        for tag, sensor, value in zip(readings.tags, readings.ids, readings.values, strict=True):
            heard[tag, sensor].append((readings.time, value))
    loud = {key: np.array(rows) for key, rows in heard.items() if len(rows) > 4 and np.mean(rows, axis=0)[1] > -80}
    resting = [rows for (tag, _), rows in loud.items() if not np.ptp(run.truth[tag].positions, axis=0).any()]
    assert {np.diff(rows[:, 0]).min() for rows in resting} == set(tags.PERIODS)
    assert np.mean([rows[:, 1].var(ddof=1) for rows in resting]) == pytest.approx(building.NOISE_STD**2, rel=0.1)
    assert np.mean([len(rows) for rows in resting if len(rows) > 35]) == pytest.approx(
        60 * (1 - building.MISSED), abs=1
    )
