import random

import numpy as np
import pytest
from recording_support import LAYOUT, saved

from kviff_ros.core.faults import Faults
from kviff_ros.core.readings import Readings
from kviff_ros.io.formats.writers import write_readings
from kviff_ros.io.source import read_recording

ROWS = "2,door,3,keys\n1,door,2,keys\n1,007,1,keys\n1,door,4,007\n"
EXPECTED = [(1, ("door", "007", "door"), [4, 1, 2], ("007", "keys", "keys")), (2, ("door",), [3], ("keys",))]


def read(folder, text, **changes):
    faults = Faults()
    parameters = LAYOUT.updated({f"targets.{name}": value for name, value in changes.items()})
    frames = read_recording(saved(folder, text), parameters, faults)
    return [(r.time, r.ids, r.values.tolist(), r.tags) for r in frames], dict(faults.counts)


@pytest.mark.parametrize("name", ["tag", "target", "Beacon", "transmitter", "MAC", "device", "tag_id"])
def test_tags_are_read_under_each_of_their_names(tmp_path, name):
    assert read(tmp_path, f"time,sensor,value,{name}\n{ROWS}") == (EXPECTED, {})


def test_a_wide_file_has_a_row_for_each_tag(tmp_path):
    assert read(tmp_path, "time,tag,door,007\n1,keys,2,1\n1,007,4,\n2,keys,3,\n") == (EXPECTED, {"empty cell": 2})


@pytest.mark.parametrize(
    ("changes", "tags"),
    [
        ({}, None),
        ({"mode": "summed"}, None),
        *((c, ("keys",)) for c in ({"mode": "tagged"}, {"tags": "k*"}, {"shard": [0, 2]})),
    ],
)
def test_a_file_that_names_one_tag_has_none_unless_tags_are_asked_for(tmp_path, changes, tags):
    assert read(tmp_path, "time,sensor,value,tag\n1,door,2,keys\n", **changes) == ([(1, ("door",), [2], tags)], {})


def test_a_reading_without_a_tag_is_left_out_only_among_several_tags(tmp_path):
    assert read(tmp_path, f"time,sensor,value,tag\n{ROWS}1.5,door,9,\n") == (EXPECTED, {"no tag": 1})
    assert len(read(tmp_path, "time,sensor,value,tag\n1,door,2,keys\n2,door,3,\n")[0]) == 2


def test_of_two_tag_columns_the_one_that_is_not_used_is_named(tmp_path):
    rows = ROWS.replace("\n", ",ff\n")
    assert read(tmp_path, f"time,sensor,value,mac,device\n{rows}") == (EXPECTED, {"unused column": 1})


def test_the_receivers_own_addresses_are_no_tags(tmp_path):
    frames, faults = read(tmp_path, "time,sensor,value,mac\n1,007,1,a\n1,Küche,2,b\n1,door,3,c\n2,door,4,c\n")
    assert ([frame[3] for frame in frames], faults) == ([None, None], {"unused column": 1})


def test_a_file_that_goes_tag_after_tag_is_one_run(tmp_path):
    rows = [f"{time},door,1,{tag}\n" for tag in "ab" for time in range(40)]
    frames, _ = read(tmp_path, "time,sensor,value,tag\n" + "".join(rows))
    assert [(frame[0], frame[3]) for frame in frames] == [(time, ("a", "b")) for time in range(40)]


@pytest.mark.parametrize("name", ["tag", "mac"])
def test_each_tags_own_position_is_not_taken_for_the_sensors(tmp_path, name):
    rows = [f"{t},{s},1,{tag},{t + 50 * tag},0\n" for t in range(5) for s in ("007", "door") for tag in (1, 2)]
    path = saved(tmp_path, f"time,sensor,value,{name},x,y\n" + "".join(rows))
    assert [readings.positions for readings in read_recording(path, LAYOUT, Faults())] == [None] * 5


def test_names_read_back_as_written(tmp_path):
    tags = ("-x", "007", "=1", "NA", 'a,"b"')
    write_readings(tmp_path / "out.csv", [Readings(1.5, np.arange(5.0), ("door",) * 5, None, tags)])
    assert read(tmp_path, (tmp_path / "out.csv").read_text()) == ([(1.5, ("door",) * 5, [0, 1, 2, 3, 4], tags)], {})


def test_a_stamp_with_more_rows_than_a_message_holds_is_cut_between_tags(tmp_path):
    rows = [f"1,{sensor},1,{tag:05}\n" for tag in range(22_000) for sensor in LAYOUT.sensors.ids]
    random.Random(0).shuffle(rows)
    frames, faults = read(tmp_path, "time,sensor,value,tag\n0,door,1,a\n2,door,1,a\n" + "".join(rows))
    assert [(frame[0], len(frame[1])) for frame in frames] == [(0, 1), (1, 65_535), (1, 465), (2, 1)] and not faults
    assert frames[1][3] + frames[2][3] == tuple(f"{tag:05}" for tag in range(22_000) for _ in range(3))
