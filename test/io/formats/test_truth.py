import pytest
from recording_support import saved

from kviff_ros.core.errors import InputError
from kviff_ros.core.faults import Faults
from kviff_ros.io.formats.truth import read_truth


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
    ],
)
def test_a_truth_that_would_be_misread_is_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read_truth(saved(tmp_path, text))
