from collections import defaultdict
from itertools import islice

import numpy as np
import pytest

from kviff_ros.models.rooms import Rooms
from kviff_ros.scenarios import building, home

DAY = 86_400


def rows(readings):
    return [(r.time, *row) for r in readings for row in zip(r.ids, r.tags, r.values.tolist(), strict=True)]


def test_a_month_is_made_as_it_is_read_and_starts_as_a_short_run_does():
    short, month = (home.SCENARIO.simulate(1, seconds) for seconds in (600, 30 * DAY))
    assert rows(islice(month.readings, len(short.readings))) == rows(short.readings)
    times = np.arange(0, 600, 0.37)
    np.testing.assert_allclose(month.truth["phone"].at(times), short.truth["phone"].at(times), atol=1e-9)


def test_tags_mostly_rest_but_visit_every_room_and_leave_the_house():
    run = home.SCENARIO.simulate(0, 10 * DAY)
    paths = np.array([path.at(np.arange(1.0, 10 * DAY, 5)) for path in run.truth.values()])
    assert 0.95 < (np.diff(paths, axis=1) == 0).all(axis=2).mean() < 1
    rooms = Rooms(run.rooms)
    assert {rooms.names[number] for number in np.unique(rooms.at(paths))} == {None, *home.ROOM_NAMES}


def test_receivers_report_out_of_step_and_a_resting_tag_repeats_its_fading():
    run = home.draw(np.random.default_rng(0), 2 * 3600, walk=0, carried=False)
    assert all(not np.ptp(path.positions, axis=0).any() for path in run.truth.values())
    times = np.array([readings.time for readings in run.readings])
    assert (np.diff(times) >= 0).all() and (np.diff(times) > 0).mean() > 0.99
    links = defaultdict(list)
    for time, sensor, tag, value in rows(run.readings):
        links[tag, sensor].append((time, value))
    assert min(value for link in links.values() for _, value in link) == home.HOME.limit
    assert 5 < len({tag for tag, _ in links} - set(run.truth)) < 25
    loud = [np.array(link) for (tag, _), link in links.items() if tag in run.truth and np.mean(link, axis=0)[1] > -78]
    periods = np.array([np.diff(link[:, 0]).min() for link in loud])
    assert periods.min() >= 4 and np.ptp(periods) > 2
    assert np.mean([link[:, 1].std() for link in loud]) == pytest.approx(building.NOISE_STD, rel=0.05)
    assert np.mean([len(link) for link in loud] * periods / 7200) == pytest.approx(1 - building.MISSED, abs=0.02)
