"""Which floor, which room, and whether the tag is there at all."""

from itertools import groupby

import numpy as np
import pytest
from house_support import CENTRES, FLOORS, IDS, ROOM_LOSS, compared, drawn_rooms, house, recorded, room_name, strolls
from tag_support import follow, hall, heard, loops, messages
from tracking_support import track

from kviff_ros import InputError, Readings, Tracker
from kviff_ros.core import limits
from kviff_ros.tracking.smoothing import smoothed

PATHS = strolls(90, 6)
CLIMBS = np.array([[0, 1, 2, 0, 1, 2], [1, 2, 1, 0, 0, 2]]).repeat(45, axis=0)


def runs(estimates, name, field, first=10):
    """The values that a field of a tag takes in turn, and when each begins."""
    own = [t for estimate in estimates for t in estimate.targets if t.name == name and t.time > first]
    return [(value, next(run).time) for value, run in groupby(own, lambda target: getattr(target, field))]


@pytest.fixture(scope="module")
def climbers():
    return track(house(), recorded(PATHS, CLIMBS))[0]


@pytest.fixture
def with_rooms(tmp_path):
    return house(drawn_rooms(tmp_path) | {"floor.room_loss_db": ROOM_LOSS})


def test_tags_are_tracked_on_their_floors_with_honest_ellipses(climbers):
    _, errors, right, held = compared(climbers, PATHS, CLIMBS)
    assert right.mean() > 0.95 and np.median(errors) < 1.5 and 0.85 < held.mean() < 0.999


@pytest.mark.parametrize("smooth", [False, True], ids=["live", "smoothed"])
def test_a_floor_changes_once_and_soon_with_no_stairs_drawn(climbers, smooth):
    estimates = list(smoothed(climbers, house())) if smooth else climbers
    for tag, (before, after) in enumerate(CLIMBS[[0, -1]].T):
        floors, since = zip(*runs(estimates, f"tag{tag}", "floor"), strict=True)
        assert floors == tuple(dict.fromkeys([FLOORS[before], FLOORS[after]]))
        assert all(abs(time - 46) <= 10 for time in since[1:])


def test_smoothing_helps_on_several_floors(climbers):
    _, live_errors, live_right, _ = compared(climbers, PATHS, CLIMBS)
    _, errors, right, held = compared(smoothed(climbers, house()), PATHS, CLIMBS)
    assert errors.mean() < 0.95 * live_errors.mean() and right.mean() >= live_right.mean() and held.mean() > 0.85


def test_a_site_of_one_floor_names_none():
    (target,) = follow(hall(), messages(heard(loops(1))))[0]["tag0"]
    assert (target.floor, target.room) == (None, None) and target.inside > 0.9


def test_floors_past_the_limit_are_refused():
    count = limits.FLOORS + 1
    names = [str(number) for number in range(count)]
    layout = {f"sensors.{axis}": np.arange(count) for axis in "xyz"} | {"sensors.ids": names, "sensors.floor": names}
    with pytest.raises(InputError, match=f"{count} floors; the limit is {limits.FLOORS}"):
        Tracker(house(layout))


def test_summed_targets_refuse_several_floors():
    with pytest.raises(InputError, match="one floor"):
        Tracker(house({"targets.mode": "summed", "targets.count": 2}))


def test_rooms_and_floors_are_steady_at_rest(with_rooms):
    """Thirty tags for four minutes are two hours at rest, which allow one false change."""
    places = np.random.default_rng(0).uniform((0.3, 0.3), (11.7, 7.7), (1, 30, 2)).repeat(270, axis=0)
    estimates = track(with_rooms, recorded(places, np.arange(30) % 3, ROOM_LOSS))[0]
    assert sum(len(runs(estimates, f"tag{tag}", "room", first=30)) - 1 for tag in range(30)) <= 1
    assert compared(estimates, places, np.arange(30) % 3, first=30)[2].all()


def test_a_change_of_room_shows_within_ten_seconds(with_rooms):
    start, goal = np.array([0, 1, 2, 3, 0, 3]), np.array([1, 3, 0, 2, 2, 1])
    share = np.interp(np.arange(100), [57, 63], [0, 1])[:, None, None]  # Through the wall at 61 s.
    floors = np.arange(6) % 3
    estimates = track(with_rooms, recorded((1 - share) * CENTRES[start] + share * CENTRES[goal], floors, ROOM_LOSS))[0]
    for tag, floor in enumerate(floors):
        (before, _), (after, since) = runs(estimates, f"tag{tag}", "room")
        assert (before, after) == (room_name(4 * floor + start[tag]), room_name(4 * floor + goal[tag]))
        assert 59 < since <= 71


def test_a_tag_that_leaves_has_no_room_and_an_ellipse_to_match_and_comes_back(with_rooms):
    x = np.interp(np.arange(130), [15, 35, 80, 100], [9, 19, 19, 9])
    paths = np.stack(np.broadcast_arrays(x[:, None], np.array([1.0, 2.5, 5.5, 7.0])), axis=-1)
    estimates = track(with_rooms, recorded(paths, 1, ROOM_LOSS, louder=-3.0 * (paths[..., :1] > 12)))[0]
    away, _, _, held = compared([each for each in estimates if each.time <= 80], paths, 1, first=45)
    assert np.mean([target.inside < 0.5 and target.room is None for target in away]) > 0.9 and held.mean() > 0.8
    back = compared(estimates, paths, 1, first=110)[0]
    assert all(target.inside > 0.5 and target.room for target in back)


def test_a_tag_that_one_receiver_hears_faintly_is_outside(with_rooms):
    values = np.random.default_rng(0).normal(-89, 1.5, (40, 1)).round()
    estimates = track(
        with_rooms, [Readings(step + 1.0, one, IDS[:1], tags=("tag0",)) for step, one in enumerate(values)]
    )[0]
    assert all(each.targets[0].inside < 0.5 and each.targets[0].room is None for each in estimates[15:])
