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


HEADING = "time,sensor,tag,value\n"


def row(second):
    return f"{second}.000000,hall,keys,-75.0\n"


def heard_at(second):
    return [Reading(float(second), "hall", "keys", -75.0)]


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


@pytest.mark.parametrize(
    ("before", "kept", "counts"),
    [
        (HEADING + row(1) + "2.000000,hall,keys,-7", row(1), {"cut row": 1}),
        (HEADING + row(1) + "\0" * 9000, row(1), {"cut row": 1}),
        ("time,sen", "", {"cut row": 1}),
        ("\0" * 9000, "", {"cut row": 1}),
        (row(1) + row(2), row(1) + row(2), {}),
        ("", "", {}),
    ],
    ids=["half a value", "unwritten blocks", "half a heading", "nothing written", "no heading", "empty"],
)
@pytest.mark.parametrize("running", [False, True])
def test_a_cut_file_goes_on_with_whole_rows_only(tmp_path, before, kept, counts, running):
    path, faults = tmp_path / "heard.csv", Faults()
    recorder = Recorder(str(path), True, faults)
    path.write_text(before)
    (recorder if running else Recorder(str(path), True, faults)).add(heard_at(3))
    assert (path.read_text(), faults.counts) == (HEADING + kept + row(3), counts)


def test_the_rows_follow_a_file_that_is_renamed_or_deleted(tmp_path):
    recorder = Recorder(str(path := tmp_path / "heard.csv"), True, Faults())
    recorder.add(heard_at(1))
    path.rename(rotated := tmp_path / "heard.csv.1")
    recorder.add(heard_at(2))
    assert (rotated.read_text(), path.read_text()) == (HEADING + row(1), HEADING + row(2))
    path.unlink()
    recorder.add(heard_at(3))
    assert path.read_text() == HEADING + row(3)


def test_a_limit_keeps_the_newest_rows_in_two_recordings(tmp_path):
    recorder = Recorder(str(path := tmp_path / "heard.csv"), True, Faults(), megabytes=0.001)
    for second in range(100, 300):
        recorder.add(heard_at(second))
        assert sum(file.stat().st_size for file in tmp_path.iterdir()) <= 1000
    kept = "".join(file.read_text().removeprefix(HEADING) for file in (tmp_path / "heard.old.csv", path))
    assert len(kept) > 400
    assert kept == "".join(map(row, range(300 - kept.count("\n"), 300)))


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


def test_a_name_stays_one_cell_for_a_spreadsheet_that_splits_at_semicolons(tmp_path):
    record(tmp_path / "heard.csv", [Reading(1.0, "hall", "a;=4+4", -75.0)])
    assert (tmp_path / "heard.csv").read_text() == HEADING + '1.000000,hall,"a;=4+4",-75.0\n'
