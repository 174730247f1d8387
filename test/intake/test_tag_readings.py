"""Readings of tags that are wrong, or only look so."""

from dataclasses import replace

import numpy as np
import pytest
from tag_support import IDS, follow, hall, heard, levels, loops, messages

from kviff_ros import Readings

WALK = loops(90, speed=1.0)


def test_a_stuck_receiver_is_named_and_left_out_until_it_recovers():
    values = heard(WALK).round()
    values[20:80, :, 5] = -70.5
    readings = list(messages(values))
    tracker = follow(hall(), readings[:79])[1]
    assert tracker.status().faulty == ("r05",)
    assert "r05 is stuck or clipped at -70.5" in tracker.faults.messages["stuck sensor"]
    assert ["r05" in tracker.feed(one)[0].sensor_ids for one in readings[79:81]] == [False, True]


@pytest.mark.parametrize("scene", ["tags at rest", "cached scans"])
def test_values_that_repeat_for_a_good_reason_are_all_used(scene):
    if scene == "tags at rest":  # The receiver between the two hears both alike, and without any noise.
        paths = np.tile([[3.0, 6.0], [9.0, 6.0]], (90, 1, 1))
        values = np.where(np.arange(12) == 5, levels(paths), heard(paths)).round()
    else:
        values = np.repeat(heard(WALK[::10]).round(), 10, axis=0)
    assert "stuck sensor" not in follow(hall(), messages(values))[1].faults.counts


@pytest.mark.parametrize("at", [0, 1])
@pytest.mark.parametrize("name", [["b"], {"b": 1}, np.ones(2)])
@pytest.mark.parametrize(("field", "kind"), [("tags", "no tag"), ("ids", "unknown sensor")])
def test_a_name_that_is_no_name_costs_only_its_own_reading(at, name, field, kind):
    readings = Readings(1.0, np.array([-70.0, -72.0]), IDS[:2], tags=("a", "a"))
    names = list(getattr(readings, field))
    names[at] = name
    tracks, tracker = follow(hall(), [replace(readings, **{field: tuple(names)})])
    assert (list(tracks), tracker.faults.counts) == (["a"], {kind: 1})


def test_the_firmwares_spelling_finds_a_sensor_and_a_listed_address_its_tag():
    parameters = hall(sensors__ids=["Upstairs Hallway", "Küche", *IDS[2:]], targets__tags=["AA:BB:CC:00:11:22"])
    readings = Readings(1.0, np.array([-70.0, -72.0]), ("upstairs_hallway", "k_che"), tags=("aabbcc001122",) * 2)
    tracks, tracker = follow(parameters, [readings])
    assert (list(tracks), tracker.faults.counts) == (["AA:BB:CC:00:11:22"], {})
