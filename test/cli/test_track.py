import os
import random
import re
import shutil
import signal
import subprocess
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from kviff_ros.cli.main import main
from kviff_ros.evaluation.scores import omat
from kviff_ros.scenarios import SCENARIOS
from kviff_ros.tracking.tracker import Tracker

STEPS = 12
FILES = ["--params", "params.yaml", "--out", "tracks.csv"]


@pytest.fixture(scope="module")
def simulated(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    main(["simulate", "multi_target", "--seed", "5", "--steps", str(STEPS), "--bag", "--out", str(folder)])
    return folder


@pytest.fixture(autouse=True)
def in_a_copy(simulated, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(simulated, tmp_path / "run"))


@pytest.fixture(scope="module")
def expected():
    """The rows of the same run, tracked in memory."""
    run = SCENARIOS["multi_target"].simulate(5, STEPS)
    tracker = Tracker(run.parameters)
    estimates = [estimate for readings in run.readings for estimate in tracker.feed(readings)] + tracker.flush()
    targets = [(estimate.time, target) for estimate in estimates for target in estimate.targets]
    return [[time, t.id, *t.position, *t.covariance.ravel()[[0, 1, 3]], t.strength, t.inside] for time, t in targets]


def track(*more, readings="readings.csv"):
    assert main(["track", readings, *FILES, *more]) == 0
    return np.loadtxt("tracks.csv", delimiter=",", skiprows=1).tolist()


def edit_rows(name, change):
    heading, *rows = Path(name).read_text().splitlines()
    Path(name).write_text("\n".join([heading, *change(rows)]))


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.mark.parametrize("readings", ["readings.csv", "bag"])
def test_a_recording_gives_exactly_the_tracks_of_the_run_in_memory(expected, capsys, readings):
    assert track(readings=readings) == expected and len(expected) == 4 * STEPS
    assert Path("tracks.csv").read_text().startswith("time,target,x,y,var_x,cov_xy,var_y,strength,inside\n")
    output = capsys.readouterr()
    assert output.out == "" and re.fullmatch(rf"Wrote {STEPS} updates to tracks.csv \(device c.*\)\.\n", output.err)


def test_shuffled_rows_with_faults_among_them_give_the_same_tracks_and_a_summary(expected, capsys):
    faulty = ["0.5,stranger,3", "1e9,stranger,3", "0.5,stranger,loud"]
    edit_rows("readings.csv", lambda rows: random.Random(0).sample(rows + faulty, len(rows) + 3))
    assert track() == expected
    summary = capsys.readouterr().err
    assert all(f"{kind} (1): " in summary for kind in ("unknown sensor", "stray stamp", "unreadable row"))


def test_the_printed_error_is_that_of_the_written_tracks_and_the_truth_does_not_move_them(expected, capsys):
    assert track("--truth", "truth.csv", "--plot", "run.png") == expected
    truth = np.loadtxt("truth.csv", delimiter=",", skiprows=1)[:, 2:].reshape(STEPS, 4, 2)
    errors = [omat(*pair) for pair in zip(np.array(expected)[:, 2:4].reshape(STEPS, 4, 2), truth, strict=True)]
    assert f"median error: {np.median(errors):.4g}\nmean error: {np.mean(errors):.4g}\n" in capsys.readouterr().out
    assert Image.open("run.png").width > 1000


def test_a_gif_has_a_picture_for_each_update():
    edit_rows("readings.csv", lambda rows: rows[: 3 * 25])
    track("--plot", "run.gif")
    assert Image.open("run.gif").n_frames == 3


def test_a_truth_on_another_clock_is_said_to_be_so(capsys):
    Path("truth.csv").write_text("time,x,y\n2024-01-01T00:00:00,0,0\n")
    track("--truth", "truth.csv")
    output = capsys.readouterr()
    assert output.out == "" and "do they share a clock" in output.err


def test_set_changes_a_parameter(expected):
    reseeded = track("--set", "filter.seed=9")
    assert reseeded != expected
    np.testing.assert_allclose(reseeded, expected, atol=0.1)


@pytest.mark.parametrize(
    ("more", "message"),
    [
        (["--set", "filter.partcles=9"], "filter.particles"),
        (["--set", "filter.particles=1e9"], "from 2 to 200000"),
        (["--set", "sensors.file="], "give a file with --sensors"),
        (["--set", "targets.initial_state=1,2,3"], "targets.initial_state"),
        (["--sensors", "missing.csv"], "cannot read missing.csv"),
        (["--columns", "time,value,sensor,x"], "no row with 4 cells"),
        (["--columns", "sensor,value"], "no column 'time'"),
        (["--truth", "sensors.csv"], "no column 'time'"),
        (["--plot", "run.bmp"], ".png"),
        (["--plot", "tracks.csv"], "both tracks.csv"),
        (["--out", "nowhere/tracks.csv"], "there is no folder nowhere"),
        (["--out", "bag"], "it is a folder"),
        *((["--out", name], f"overwrite the input {name}") for name in ("readings.csv", "sensors.csv", "params.yaml")),
        (["--truth", "truth.csv", "--out", "truth.csv"], "overwrite the input truth.csv"),
    ],
)
def test_a_mistake_gets_one_line_and_changes_no_file(capsys, more, message):
    Path("tracks.csv").write_text("earlier tracks")
    before = contents()
    assert main(["track", "readings.csv", *FILES, *more]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line and contents() == before


def test_a_recording_of_other_sensors_is_an_error_and_not_an_empty_result(capsys):
    Path("other.csv").write_text("time,sensor,value\n1,stranger,2\n2,stranger,3\n")
    assert main(["track", "other.csv", *FILES]) == 2
    assert "stranger" in capsys.readouterr().err and not Path("tracks.csv").exists()


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_ends_it_cleanly_with_the_old_output_intact(number):
    Path("tracks.csv").write_text("earlier tracks")
    os.mkfifo("pipe")
    before = contents()
    command = [sys.executable, "-m", "kviff_ros.cli.main", "track", "pipe", *FILES]
    interruptible = {"preexec_fn": lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)}  # A background job's is off.
    # Opening the pipe waits until the command reads it, by when its output is open too.
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, **interruptible) as process, open("pipe", "w"):
        assert len(contents()) > len(before)
        process.send_signal(number)
        assert (process.wait(60), process.stderr.read()) == (128 + number, "kviff track: interrupted\n")
    assert contents() == before


def test_a_longer_bag_takes_no_more_memory_to_track():
    def peak(steps):
        main(["simulate", "multi_target", "--steps", str(steps), "--bag", "sqlite3", "--out", str(steps)])
        tracemalloc.start()
        try:
            assert main(["track", f"{steps}/bag", *FILES, "--set", "filter.method=enkf"]) == 0
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak(2)  # Imports and caches.
    assert peak(400) - peak(130) < 100_000  # Keeping the readings or the estimates would take 500,000 and more.
