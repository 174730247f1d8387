import pytest

from kviff_ros.core.faults import Faults
from kviff_ros.core.names import TagSpellings, firmware_spelling, name_matcher
from kviff_ros.core.tags import TagSelection

SPELLINGS = ["b827eb4521b4", "B8:27:EB:45:21:B4", "b8-27-eb-45-21-b4", "B827.EB45.21B4", "0xB827EB4521B4"]


@pytest.mark.parametrize("known", SPELLINGS)
def test_an_address_matches_across_case_and_separators(known):
    assert set(map(name_matcher([known, "door"]), SPELLINGS)) == {known}


@pytest.mark.parametrize(
    ("known", "name"),
    [
        (SPELLINGS[:2], SPELLINGS[2]),
        (["192.168.11.1111"], "192.168.111.111"),
        (["door"], "Door"),
        (["000000000101"], "101"),
        (["1-12"], "11-2"),
        (["Küche", "Köche"], "k_che"),
        (["厨房"], ""),
    ],
)
def test_what_could_be_another_name_is_left_alone(known, name):
    assert name_matcher(known)(name) == name


def test_a_tag_keeps_the_spelling_that_is_listed_or_else_came_first():
    faults = Faults()
    tags = [SPELLINGS[1], "AA:00:00:00:00:01", "keys", SPELLINGS[2], "aa0000000001", "Keys"]
    expected = [SPELLINGS[0], tags[1], "keys", SPELLINGS[0], tags[1], "Keys"]
    assert TagSpellings([SPELLINGS[0]], faults).of(tags) == expected and faults.counts == {"tag respelled": 3}


@pytest.mark.parametrize(
    ("name", "topic"),
    [
        ("Upstairs Hallway", "upstairs_hallway"),
        ("Küche", "k_che"),
        (" Kid's room - 2_ ", "kid_s_room_2"),
        ("a__B", "a__b"),
    ],
)
def test_a_name_matches_its_spelling_in_espresenses_topics(name, topic):
    assert firmware_spelling(name) == topic
    assert name_matcher([name, "door"])(topic) == name


@pytest.mark.parametrize("listed", [*SPELLINGS, "B8:27:EB:*", "b827eb4521??"])
def test_a_listed_address_is_followed_in_every_spelling(listed):
    follows = TagSelection([listed, "c*", "*:*:00"])
    assert all(follows(name) and follows.listed(name) for name in SPELLINGS)
    assert not any(map(follows, ["b827ec4521b4", "CA:00:00:00:00:01", "aa0000000100", ""]))


def test_every_spelling_of_a_listed_tag_is_in_one_shard():
    shards = [TagSelection(SPELLINGS[:1], (k, 7)) for k in range(7)]
    assert sorted(sum(map(follows, SPELLINGS)) for follows in shards) == [0] * 6 + [len(SPELLINGS)]
