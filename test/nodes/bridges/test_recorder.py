import resource
import signal

import pytest

from kviff_ros.core.errors import InputError
from kviff_ros.core.faults import Faults
from kviff_ros.io.source import read_recording
from kviff_ros.nodes.bridges.payloads import Reading
from kviff_ros.nodes.bridges.recorder import Recorder
from kviff_ros.parameters.parameters import Parameters

TAGS = ["keys", "007", "=1+1", "-x", "NA", 'a,"b"', "a;b", "#1", "Küche", "irk:0a/+#"]
SITE = Parameters({"sensors.ids": ["007", "hall"], "sensors.x": [0, 4], "sensors.y": [0, 0], "sensors.scale": "db"})


def record(path, readings, tagged=True):
    recorder = Recorder(str(path), tagged, faults := Faults())
    recorder.add(readings)
    recorder.close()
    return dict(faults.counts)


def test_two_runs_add_up_to_one_recording_that_reads_back_as_it_was_heard(tmp_path):
    heard = [Reading(1.7e9 + i / 4, ("007", "hall")[i % 2], tag, -70.25 - i) for i, tag in enumerate(TAGS)]
    path = tmp_path / "heard.csv"
    assert record(path, heard[:4]) == record(path, heard[4:]) == {}
    frames = list(read_recording(path, SITE, faults := Faults()))
    assert [(frame.time, *frame.ids, *frame.tags, *frame.values) for frame in frames] == heard
    assert not faults.counts


def test_a_row_is_in_the_file_before_it_is_closed_and_after_a_cut_one(tmp_path):
    (path := tmp_path / "heard.csv").write_text("time,sensor,value\n1.0,ha")
    recorder = Recorder(str(path), False, Faults())
    recorder.add([Reading(2.0, "hall", None, 3.5)])
    assert path.read_text() == "time,sensor,value\n1.0,ha\n2.000000,hall,3.5\n"
    recorder.close()


def test_another_file_is_refused_and_kept(tmp_path):
    (path := tmp_path / "sensors.csv").write_text("id,x,y\n")
    for target, message in ((path, "is not a recording"), (tmp_path, "not a plain file"), (path / "a", "no folder")):
        with pytest.raises(InputError, match=message):
            record(target, [])
    assert path.read_text() == "id,x,y\n"


def test_a_full_disk_leaves_whole_rows_and_a_count(tmp_path):
    record(path := tmp_path / "heard.csv", [Reading(1.0, "hall", "keys", -75.0)])
    before, limit = path.read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    assert signal.getsignal(signal.SIGXFSZ) == signal.SIG_IGN  # So the write fails, and the process lives.
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(before) + 21, limit[1]))  # Room up to the 7 of -75.
    try:
        counts = record(path, [Reading(2.0, "hall", "keys", -75.0)] * 2)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limit)
    assert (counts, path.read_bytes()) == ({"not recorded": 2}, before)
