import shutil
from pathlib import Path

import numpy as np
import pytest
import yaml
from calibration_walks import IDS, Walk, shadows
from matplotlib.image import imread
from pytest import approx
from recording_support import DATA, needs_recordings

from kviff_ros.calibration.mapping import grid
from kviff_ros.calibration.tuning import trial
from kviff_ros.cli.main import main
from kviff_ros.io.formats.writers import write_readings, write_sensors, write_truth
from kviff_ros.parameters.parameters import Parameters


def kviff(*arguments):
    return main([str(argument) for argument in arguments])


def calibrate(folder, out, *more):
    return kviff("calibrate", folder / "readings.csv", "--truth", folder / "truth.csv", "--out", out, *more)


def track(folder, params, capsys, *more):
    """The lines that `kviff track` prints, as numbers by name."""
    capsys.readouterr()
    files = ("--params", params, "--truth", folder / "truth.csv", "--out", params.with_name("tracks.csv"))
    assert kviff("track", folder / "readings.csv", *files, *more) == 0
    lines = (line.split(": ") for line in capsys.readouterr().out.splitlines())
    return {name: float(value.rstrip("%")) for name, value in lines}


def saved(walk, folder):
    folder.mkdir()
    write_sensors(folder / "sensors.csv", Parameters(walk.given()))
    write_readings(folder / "readings.csv", walk.recording())
    write_truth(folder / "truth.csv", walk.truth())
    return folder


def test_the_result_is_reported_drawn_and_tracks_from_another_folder(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(trial, "_POSITIONS", 60)
    monkeypatch.setattr(grid, "MAP_VALUES", 3000)
    walk = Walk("db", 400, shadow_db=shadows)
    walk.values[:, 2] = np.nan
    site, other = saved(walk, tmp_path / "site"), saved(Walk("db", 60, shadow_db=shadows, seed=1), tmp_path / "other")
    flags = ("--scale", "db", "--sensors", site / "sensors.csv", "--plot", tmp_path / "fit.png")
    held = ("--set", "targets.height=0", "--set", "motion.model=random_walk", "--set", "global_frame_id=hall")
    assert calibrate(site, site / "params.yaml", *flags, *held) == 0
    out, err = capsys.readouterr()
    assert [line.split()[0] for line in out.splitlines()[1:10]] == list(IDS)
    assert "it lowers the held-out error by" in out
    assert "warning: no usable readings from 002" in err
    assert imread(tmp_path / "fit.png").std() > 0.05

    params = Path(shutil.move(site / "params.yaml", other))
    shutil.rmtree(site)
    written = yaml.safe_load(params.read_text())["/**"]["ros__parameters"]
    assert (written["format_version"], written["global_frame_id"], written["sensors"]["ids"]) == (1, "hall", list(IDS))
    assert written["motion"]["period"] == approx(0.5)
    assert track(other, params, capsys)["median error"] < 0.25


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ((), "--sensors"),
        (("--sensors", "sensors.csv", "--set", "sensors.scale=linear"), "contradicts --scale db"),
        (("--sensors", "sensors.csv", "--plot", "fit.doc"), "must end in one of"),
        (("--sensors", "sensors.csv", "--out", "truth.csv"), "would overwrite the input"),
        (("--sensors", "sensors.csv", "--out", "fit.png", "--plot", "fit.png"), "fit.png"),
        (("--sensors", "missing.csv"), "missing.csv"),
    ],
)
def test_a_mistake_gets_one_message_and_changes_no_file(tmp_path, capsys, monkeypatch, flags, message):
    site = saved(Walk(frames=30), tmp_path / "site")
    (site / "params.yaml").write_text("earlier")
    before = {path: path.read_bytes() for path in site.iterdir()}
    monkeypatch.chdir(site)
    assert calibrate(Path(), "params.yaml", "--scale", "db", *flags) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert {path: path.read_bytes() for path in site.iterdir()} == before


@needs_recordings
def test_the_bluetooth_beacon_is_tracked_to_about_a_metre(tmp_path, capsys):
    ble, params = DATA / "ble", tmp_path / "params.yaml"
    assert calibrate(ble / "calibration", params, "--scale", "db", "--sensors", ble / "sensors.csv") == 0
    errors, squared = [], []
    for walk in ("straight_02", "straight_05", "rectangular_with_rotation"):
        track(ble / walk, params, capsys)
        time, _, x, y, xx, xy, yy = np.loadtxt(tmp_path / "tracks.csv", delimiter=",", skiprows=1).T
        truth = np.unique(np.loadtxt(ble / walk / "truth.csv", delimiter=",", skiprows=1), axis=0)
        dx, dy = x - np.interp(time, truth[:, 0], truth[:, 2]), y - np.interp(time, truth[:, 0], truth[:, 3])
        errors.extend(np.hypot(dx, dy))
        squared.extend((yy * dx**2 - 2 * xy * dx * dy + xx * dy**2) / (xx * yy - xy**2))
    assert len(errors) > 600
    assert np.median(errors) <= 1.15
    assert np.mean(np.array(squared) <= 5.991) >= 0.85


@needs_recordings
def test_two_transmitters_are_tracked_after_calibrating_with_one(tmp_path, capsys):
    powder, params = DATA / "powder", tmp_path / "params.yaml"
    assert calibrate(powder / "calibration", params, "--scale", "db") == 0
    assert "law73-nuc1-b210" in capsys.readouterr().err  # It hears nothing but its own noise.
    assert track(powder / "two_transmitters", params, capsys, "--set", "targets.count=2")["median error"] <= 300
