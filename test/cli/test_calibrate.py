import shutil
from pathlib import Path

import numpy as np
import pytest
import yaml
from calibration_walks import IDS, Walk, loops, shadows
from matplotlib.image import imread
from matplotlib.path import Path as Polygon
from pytest import approx
from recording_support import DATA, needs_recordings

from kviff_ros.calibration.fitting import mapping, trial
from kviff_ros.cli.main import main
from kviff_ros.io.formats.floor_map import write_floor_map
from kviff_ros.io.formats.writers import write_readings, write_sensors, write_truth
from kviff_ros.models.floor_plan import FloorPlan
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
    monkeypatch.setattr(trial, "_UPDATES", 100)
    monkeypatch.setattr(mapping, "MAP_VALUES", 3000)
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
    assert track(other, params, capsys)["median error"] < 0.3


@pytest.mark.parametrize(
    ("flags", "message"),
    [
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


def test_without_a_truth_the_sensors_places_are_asked_for(tmp_path, capsys):
    site = saved(Walk(frames=30), tmp_path / "site")
    assert kviff("calibrate", site / "readings.csv", "--scale", "db", "--out", site / "params.yaml") == 2
    assert "--sensors" in capsys.readouterr().err and not (site / "params.yaml").exists()


def test_no_truth_and_a_floor_plan_give_a_file_that_names_the_plan(tmp_path, capsys, monkeypatch):
    site = saved(Walk("db", 150, path=lambda t, _: loops(2 * t)), tmp_path / "site")
    write_floor_map(FloorPlan(np.zeros((11, 12), np.int8), 1.0, (-1.0, -0.5, 0.0)), site / "floor.yaml")
    monkeypatch.chdir(site)
    flags = ("readings.csv", "--sensors", "sensors.csv", "--scale", "db", "--floor", "floor.yaml")
    assert kviff("calibrate", *flags, "--out", "floor.yaml") == 2
    assert kviff("calibrate", *flags, "--out", tmp_path / "params.yaml", "--plot", "fit.svg") == 0
    out = capsys.readouterr().out
    assert "only a truth can measure it" in " ".join(out.split()) and "One more sensor would help most near" in out
    written = yaml.safe_load((tmp_path / "params.yaml").read_text())["/**"]["ros__parameters"]
    assert (written["floor"]["map"], written["area"]) == ("site/floor.yaml", [-1, -0.5, 11, 10.5])
    assert track(site, tmp_path / "params.yaml", capsys)["median error"] < 0.4


WALKS = ("straight_02", "straight_05", "rectangular_with_rotation")


def scored(folders, params, capsys, *flags):
    """The median and the mean error over several walks, and how often the 95% ellipses held the truth."""
    errors, squared = [], []
    for folder in folders:
        track(folder, params, capsys, *flags)
        time, _, x, y, xx, xy, yy = np.loadtxt(params.with_name("tracks.csv"), delimiter=",", skiprows=1).T[:7]
        truth = np.unique(np.loadtxt(folder / "truth.csv", delimiter=",", skiprows=1), axis=0)
        dx, dy = x - np.interp(time, truth[:, 0], truth[:, 2]), y - np.interp(time, truth[:, 0], truth[:, 3])
        errors.extend(np.hypot(dx, dy))
        squared.extend((yy * dx**2 - 2 * xy * dx * dy + xx * dy**2) / (xx * yy - xy**2))
    assert len(errors) > 300
    return np.median(errors), np.mean(errors), np.mean(np.array(squared) <= 5.991)


def true_plan(site, folder):
    """The site's own map, or else one drawn from its outline."""
    if (site / "floor.yaml").exists():
        return site / "floor.yaml"
    y, x = np.mgrid[-0.5:8:0.05, -0.5:10:0.05] + 0.025
    outline = Polygon(np.loadtxt(site / "outline.csv", delimiter=",", skiprows=1))
    free = outline.contains_points(np.column_stack([x.ravel(), y.ravel()])).reshape(x.shape)
    write_floor_map(FloorPlan(np.where(free, 0, 100).astype(np.int8), 0.05, (-0.5, -0.5, 0)), folder / "floor.yaml")
    return folder / "floor.yaml"


@needs_recordings
@pytest.mark.parametrize(
    ("source", "truth", "walks", "median"),
    [
        ("ble/calibration", None, WALKS, 1.8),
        ("ble/survey", "stops.csv", WALKS, 1.35),
        ("ble/calibration", "truth.csv", WALKS, 0.85),
        ("flat/calibration", "truth.csv", ["robot"], 1.15),
    ],
    ids=["no truth", "survey", "walk", "flat"],
)
def test_real_sites_are_tracked_with_honest_ellipses(tmp_path, capsys, source, truth, walks, median):
    folder, params = DATA / source, tmp_path / "params.yaml"
    flags = (
        "--scale",
        "db",
        "--sensors",
        folder.parent / "sensors.csv",
        *(("--truth", folder / truth) if truth else ()),
    )
    assert kviff("calibrate", folder / "readings.csv", "--out", params, *flags) == 0
    error, _, held = scored([folder.parent / walk for walk in walks], params, capsys)
    assert error <= median and held >= 0.88

    # A true plan that is added later does no harm, and smoothing with it gains much.
    plan = "--floor", true_plan(folder.parent, tmp_path)
    folders = [folder.parent / walk for walk in walks]
    assert scored(folders, params, capsys, *plan)[0] < 1.1 * error
    smoothed, _, held = scored(folders, params, capsys, *plan, "--smooth")
    assert smoothed < 0.9 * error and held >= 0.85


@needs_recordings
def test_two_transmitters_are_tracked_after_learning_from_one_with_no_truth(tmp_path, capsys):
    powder, params = DATA / "powder", tmp_path / "params.yaml"
    assert kviff("calibrate", powder / "calibration/readings.csv", "--out", params, "--scale", "db") == 0
    assert "law73-nuc1-b210" in capsys.readouterr().err  # It hears nothing but its own noise.
    runs = [("--set", "targets.count=2", "--set", f"filter.seed={seed}") for seed in range(3)]  # They differ by much.
    assert np.median([track(powder / "two_transmitters", params, capsys, *run)["median error"] for run in runs]) <= 320
