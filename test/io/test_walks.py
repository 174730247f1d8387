"""What `kviff calibrate` makes of several recordings."""

import numpy as np
import pytest

from kviff_ros.calibration import procedure
from kviff_ros.cli.main import main
from kviff_ros.core.errors import InputError

FILES = {
    "a.csv": "time,sensor,value,tag\n" + "".join(f"{t / 10},s,-50,keys\n" for t in range(200)),
    "b.csv": "time,sensor,value,tag\n" + "".join(f"{t / 10},s,-70,keys\n" for t in range(50, 300)),
    "c.csv": "time,sensor,value,tag\n" + "".join(f"{t},s,-60,cat\n" for t in range(20)),
    "walk.csv": "time,x,y,floor\n" + "".join(f"{t / 10},{t / 10},0,1\n" for t in range(400)),
    "slow.csv": "time,target,x,y,floor\n0,keys,0,7,2\n10,keys,10,7,2\n20,keys,20,7,2\n30,keys,30,7,2\n",
    "still.csv": "target,x,y,floor\nkeys,3,3,1.0\ncat,4,4,2\n",
    "late.csv": "time,x,y\n900,0,0\n901,1,1\n",
}


@pytest.fixture
def given(tmp_path, monkeypatch):
    """A function that gives the recording and the truth that the calibration is called with."""
    monkeypatch.chdir(tmp_path)
    for name, text in FILES.items():
        (tmp_path / name).write_text(text)
    calls = []

    def note(recording, truth, *_):
        calls.append((list(recording), truth))
        raise InputError("stop here")

    def run(words):
        main(["calibrate", *words.split(), "--scale", "db", "--out", "params.yaml"])
        return calls.pop() if calls else None

    monkeypatch.setattr(procedure, "calibrate", note)
    return run


def times_of(recording, value):
    return np.array([readings.time for readings in recording if readings.values[0] == value])


@pytest.mark.parametrize(
    ("truth", "x", "y", "floor"),
    [("slow.csv", np.arange(50, 300) / 10, 7, "2"), ("still.csv", 3, 3, "1"), ("", np.arange(50, 300) / 10, 0, "1")],
)
def test_recordings_whose_clocks_overlap_stay_apart_and_keep_their_truths(given, truth, x, y, floor):
    recording, truth = given(f"a.csv b.csv --truth walk.csv {truth}")
    first, second = times_of(recording, -50), times_of(recording, -70)
    assert second[0] > first[-1] + 600
    assert recording[0].tags is None
    (path,) = truth.values()
    assert path.at(first)[:, 0] == pytest.approx(np.arange(200) / 10)
    assert path.at(second)[:, 0] == pytest.approx(x)
    assert (set(path.at(second)[:, 1]), set(path.labels_at(second)[0])) == ({y}, {floor})
    assert not path.covers(first[-1:] + 60)


def test_files_of_one_tag_each_keep_their_tags(given):
    recording, truth = given("a.csv c.csv --truth still.csv")
    assert {readings.tags for readings in recording} == {("keys",), ("cat",)}
    assert (truth["cat"].at(times_of(recording, -60)) == 4).all()


def test_one_truth_may_come_before_the_readings(given):
    assert len(given("--truth walk.csv a.csv")[0]) == 200


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("a.csv b.csv c.csv --truth walk.csv slow.csv", "give one for all, or one for each"),
        ("a.csv b.csv --truth walk.csv late.csv", "its truth covers none of b.csv"),
        ("", "give the READINGS"),
    ],
)
def test_truths_that_do_not_go_with_the_recordings_are_refused(given, capsys, words, message):
    assert given(words) is None
    assert message in capsys.readouterr().err
