import pytest

from kviff_ros.core.faults import Faults
from kviff_ros.io.spelling import TagSpellings, name_matcher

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
    ],
)
def test_what_could_be_another_name_is_left_alone(known, name):
    assert name_matcher(known)(name) == name


def test_a_tag_keeps_the_spelling_that_is_listed_or_else_came_first():
    faults = Faults()
    tags = [SPELLINGS[1], "AA:00:00:00:00:01", "keys", SPELLINGS[2], "aa0000000001", "Keys"]
    expected = [SPELLINGS[0], tags[1], "keys", SPELLINGS[0], tags[1], "Keys"]
    assert TagSpellings([SPELLINGS[0]], faults).of(tags) == expected and faults.counts == {"tag respelled": 3}
