"""Programs written against a release keep working, and the files that it wrote open whole."""

import csv
import json
import lzma
import shutil
from pathlib import Path

import numpy as np
import pytest
import release_surface
import yaml

import kviff_ros
from kviff_ros.cli.main import main
from kviff_ros.scenarios import NAMES

STORED = Path(__file__).with_name("version_1")
SECOND = Path(__file__).with_name("da8ede6")
SURFACES = {folder.name: json.loads((folder / "surface.json").read_text()) for folder in (STORED, SECOND)}
RUNS = sorted(path.parent.name for path in STORED.glob("*/tracks.csv"))


def released(part):
    """Each release's entries of one part of its surface, as arguments for a test."""
    entries = ((release, *entry) for release, surface in SURFACES.items() for entry in surface[part].items())
    return [pytest.param(name, before, id=f"{release}-{name}") for release, name, before in entries]


@pytest.mark.parametrize("release", SURFACES)
def test_every_name_and_scenario_is_still_there(release):
    assert set(SURFACES[release]["names"]) <= set(kviff_ros.__all__)
    assert [getattr(kviff_ros, name).__name__ for name in kviff_ros.__all__] == kviff_ros.__all__
    assert set(SURFACES[release]["scenarios"]) <= set(NAMES)


@pytest.mark.parametrize(("name", "before"), released("arguments"))
def test_a_function_has_gained_only_optional_arguments_at_its_end(name, before):
    now = release_surface.arguments(name)
    assert now[: len(before)] == before
    assert all(default != "required" for *_, default in now[len(before) :])


@pytest.mark.parametrize(("command", "before"), released("flags"))
def test_a_command_keeps_its_flags(command, before):
    assert set(before) <= set(release_surface.flags(command))


@pytest.mark.parametrize(
    ("release", "node"),
    [(release, node) for release in SURFACES for node in release_surface.NODES if node in SURFACES[release]],
)
def test_a_parameter_keeps_its_default_and_takes_all_that_it_took(release, node):
    now = release_surface.parameters(release_surface.NODES[node])
    for name, (default, low, high, choices, live) in SURFACES[release][node].items():
        new_default, new_low, new_high, new_choices, new_live = now[name]
        assert new_default == default or name == "format_version", name
        assert new_low <= low and new_high >= high and set(choices) <= set(new_choices) and new_live >= live, name


def test_the_results_keep_their_members():
    tracker = kviff_ros.Tracker(kviff_ros.load_parameters(STORED / "multi_target/params.yaml"))
    (estimate,) = tracker.feed(kviff_ros.Readings(0.1, np.full(25, 10.0)))
    model = kviff_ros.Model(lambda x: x, lambda x: x, process_covariance=1, noise_covariance=1, mean=[0])
    settings = {"method": "kviff", "particles": 9, "seed": 1, "device": "cpu", "tails": "auto", "dof": 4}
    settings |= {"flow_steps": 1, "restarts": 1, "learn_drift": True, "initialiser": "pf", "step_size": 1.0}
    for owner, members in (
        (estimate, "time targets state ess fit searching gone sensor_ids sensor_positions sensor_values"),
        (
            estimate.targets[0],
            "id position covariance velocity velocity_covariance strength time name room room_probability",
        ),
        (tracker, "waiting parameters tagged"),
        (tracker.faults, "counts messages"),
        (tracker.status(), "device kernel silent faulty relearnt reason"),
        (kviff_ros.Filter(model, **settings, steps=1, bandwidth=1.0), "particles mean covariance ess fit"),
    ):
        assert [member for member in members.split() if not hasattr(owner, member)] == []


def flattened(tree, prefix=""):
    for key, value in tree.items():
        yield from flattened(value, f"{prefix}{key}.") if isinstance(value, dict) else [(prefix + key, value)]


def assert_opens_whole(path):
    parameters = kviff_ros.load_parameters(path)
    stored = yaml.load(path.read_text(), getattr(yaml, "CSafeLoader", yaml.SafeLoader))
    for name, value in flattened(stored["/**"]["ros__parameters"]):
        if name in ("floor.map", "floor.rooms"):
            assert Path(parameters[name]) == path.parent / value
        elif name not in ("sensors.file", "format_version"):
            assert parameters[name] == (tuple(value) if isinstance(value, list) else value), name


@pytest.mark.parametrize("run", RUNS)
def test_a_stored_parameter_file_opens_whole(run):
    assert_opens_whole(STORED / run / "params.yaml")


@pytest.mark.parametrize("run", RUNS)
def test_stored_files_give_the_tracks_that_they_gave(run, tmp_path):
    folder, out = STORED / run, tmp_path / "tracks.csv"
    assert main(["track", str(folder / "readings.csv"), f"--params={folder / 'params.yaml'}", f"--out={out}"]) == 0
    (heading, *before), (new_heading, *now) = (
        list(csv.reader(path.read_text().splitlines())) for path in (folder / "tracks.csv", out)
    )
    assert new_heading[: len(heading)] == heading
    assert [row[:2] for row in now] == [row[:2] for row in before]
    # Rounding differs between machines, and which of several equal targets is which with it.
    old, new = (np.array([row for row in rows if row[0] == before[-1][0]], float) for rows in (before, now))
    gaps = np.linalg.norm(old[:, None, 2:4] - new[:, 2:4], axis=2).min(axis=1)
    assert (gaps < 2 * np.sqrt(old[:, 4] + old[:, 6])).all()


def unpacked(name, tmp_path):
    """A calibration of the second release, beside its plan and rooms. Its map is large, so it is kept compressed."""
    folder = shutil.copytree(SECOND, tmp_path / "site")
    (folder / "params.yaml").write_bytes(lzma.decompress((folder / f"{name}.yaml.xz").read_bytes()))
    return folder / "params.yaml"


def track(readings, parameters, out, *flags):
    flags = f"--params={parameters}", f"--out={out}", "--set=targets.mode=tagged", *flags
    assert main(["track", str(readings), *flags]) == 0
    return out.read_text()


@pytest.mark.parametrize("name", ["mapped", "planned", "degrees"])
def test_a_stored_calibration_opens_whole_and_follows_tags_as_it_did(name, tmp_path, capsys):
    parameters = unpacked(name, tmp_path)
    assert_opens_whole(parameters)
    stored = SECOND / f"{name}_tracks.csv"
    written = track(SECOND / "readings.csv", parameters, tmp_path / "tracks.csv", f"--truth={stored}")
    assert "tags scored: 2 of the truth's 2" in capsys.readouterr().out  # The stored tracks open as a truth.
    before, now = (list(csv.DictReader(text.splitlines())) for text in (stored.read_text(), written))
    assert list(now[0])[: len(before[0])] == list(before[0])
    assert [(row["time"], row["target"]) for row in now] == [(row["time"], row["target"]) for row in before]
    old, new = (
        np.array([[row[c] for c in ("x", "y", "var_x", "var_y")] for row in rows], float) for rows in (before, now)
    )
    gaps = np.linalg.norm(new[:, :2] - old[:, :2], axis=1)
    assert np.median(gaps / np.sqrt(old[:, 2] + old[:, 3])) < 1
    if name == "planned":
        assert np.mean([one["room"] == other["room"] for one, other in zip(before, now, strict=True)]) >= 0.8


def test_tracks_as_geojson_keep_their_members_and_their_place(tmp_path):
    now = json.loads(track(SECOND / "readings.csv", unpacked("degrees", tmp_path), tmp_path / "tracks.geojson"))
    before = json.loads((SECOND / "degrees_tracks.geojson").read_text())
    assert release_surface.paths(before) <= release_surface.paths(now)
    old, new = ([feature["geometry"]["coordinates"] for feature in one["features"]] for one in (before, now))
    assert np.median(np.abs(np.subtract(new, old))) < 1e-5  # About a metre.


def test_a_stored_recording_opens_whole(tmp_path, capsys):
    from ros_support import RADIO

    site = {name: value for name, value in RADIO.items() if name != "max_delay"} | {"sensors.window": 5.0}
    (parameters := tmp_path / "params.yaml").write_text(yaml.safe_dump({"/**": {"ros__parameters": site}}))
    *_, last = csv.DictReader(track(SECOND / "heard.csv", parameters, tmp_path / "tracks.csv").splitlines())
    assert capsys.readouterr().err.startswith("Wrote")  # No reading was left out.
    assert last["target"] == "keys" and [float(last["x"]), float(last["y"])] == pytest.approx([2, 2], abs=0.5)
