import numpy as np
import pytest
from recording_support import saved

from kviff_ros.core.errors import InputError
from kviff_ros.core.faults import Faults
from kviff_ros.io.formats.truth import read_truth
from kviff_ros.io.formats.writers import write_truth


def listed(truth):
    return [(name, path.times.tolist(), path.positions.tolist()) for name, path in truth.items()]


def test_paths_are_sorted_and_positions_that_share_a_time_averaged(tmp_path):
    path = saved(tmp_path, "Y;X;Target;Time\n4;3;10;2\n0,5;1;02;1\n2;1;10;1\n6;5;10;2\n")
    assert listed(read_truth(path)) == [("02", [1], [[1, 0.5]]), ("10", [1, 2], [[1, 2], [4, 5]])]


def test_one_target_needs_no_name_and_a_row_without_a_position_is_counted(tmp_path):
    faults = Faults()
    truth = read_truth(saved(tmp_path, "time,x,y\n1,2,3\n2,,\n3,inf,0\n"), faults=faults)
    assert (listed(truth), faults.counts) == ([("0", [1], [[2, 3]])], {"truth without a position": 2})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,x,y\n1,0,0\n1,5,5\n2,0,1\n2,5,6\n", "no column 'target'.*--truth-columns"),
        ("time,target,x (cm),y (cm)\n1,a,2,3\n", "no column 'x'"),
        ("time,target,x,y\n1,a,2,3\n2,a,far,3\n", "line 3: 'far' is not a number"),
        ("time,target,x,y\n", "holds no positions"),
        ("start,end,x,y\n5,1,0,0\n", "line 2: the stop ends before it starts"),
        ("start,end,x,y\n0,5,0,0\n4,9,1,1\n", "two stops at different places.*no column 'target'"),
        ("start,x,y\n0,0,0\n", "no column 'end'"),
        ("time (min),target,x,y\n1,a,0,0\n2,a,1,1\n", "several positions for 'a', but no column 'time'"),
        ("id,x,y\ndoor,0,0\n", "no column 'time'"),
    ],
)
def test_a_truth_that_would_be_misread_is_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read_truth(saved(tmp_path, text))


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        ("start,end,x,y\n20,30,3,4\n0,10,1,2\n5,8,1,2\n", None),
        ("Survey\nDate;From;To;X;Y\n1970-01-01;00:00:00;00:00:10;1;2\n1970-01-01;00:00:20;00:00:30;3;4\n", None),
        ("0,10000,1,2\n20000,30000,3,4\n", "start:ms,end:ms,x,y"),
    ],
)
def test_a_target_is_known_during_its_stops_and_not_between_them(tmp_path, text, columns):
    (path,) = read_truth(saved(tmp_path, text), columns).values()
    assert path.stops.tolist() == [[0, 10], [20, 30]]
    np.testing.assert_equal(path.at(np.array([9.0, 15, 20])), [[1, 2], [np.nan] * 2, [3, 4]])


@pytest.mark.parametrize(
    ("text", "columns"),
    [("target,x,y\n007,1,2\n", None), ("MAC,start,end,x,y\n007,,,1,2\n", None), ("007,1,2\n", "tag,x,y")],
)
def test_a_tag_without_times_never_moves(tmp_path, text, columns):
    assert read_truth(saved(tmp_path, text), columns)["007"].at(np.array([-1e9, 1e9])).tolist() == [[1, 2]] * 2


def test_stops_read_back_as_written(tmp_path):
    truth = read_truth(saved(tmp_path, "start,end,target,x,y\n,,=a,1,2\n0.1,2,b,3,4\n2,3,b,5,6\n"))
    write_truth(tmp_path / "again.csv", truth)
    assert listed(read_truth(tmp_path / "again.csv")) == listed(truth) and len(truth["b"].stops) == 2
