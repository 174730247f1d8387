"""Programs written against a release keep working, and the files that it wrote open whole."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
import release_surface
import yaml

import kviff_ros
from kviff_ros.cli.main import main
from kviff_ros.parameters.node_declarations import PLAYER, SIMULATOR, VIEWER
from kviff_ros.parameters.parameters import DECLARATIONS
from kviff_ros.scenarios.names import NAMES

STORED = Path(__file__).with_name("version_1")
RELEASED = json.loads((STORED / "surface.json").read_text())
RUNS = sorted(path.parent.name for path in STORED.glob("*/tracks.csv"))


def test_every_name_and_scenario_is_still_there():
    assert set(RELEASED["names"]) <= set(kviff_ros.__all__)
    assert [getattr(kviff_ros, name).__name__ for name in kviff_ros.__all__] == kviff_ros.__all__
    assert set(RELEASED["scenarios"]) <= set(NAMES)


@pytest.mark.parametrize("name", RELEASED["arguments"])
def test_a_function_has_gained_only_optional_arguments_at_its_end(name):
    before, now = RELEASED["arguments"][name], release_surface.arguments(name)
    assert now[: len(before)] == before
    assert all(default != "required" for *_, default in now[len(before) :])


@pytest.mark.parametrize("command", RELEASED["flags"])
def test_a_command_keeps_its_flags(command):
    assert set(RELEASED["flags"][command]) <= set(release_surface.flags(command))


@pytest.mark.parametrize(
    ("node", "declared"),
    [("tracker", DECLARATIONS.values()), ("simulator", SIMULATOR), ("player", PLAYER), ("viewer", VIEWER)],
)
def test_a_parameter_keeps_its_default_and_takes_all_that_it_took(node, declared):
    now = release_surface.parameters(declared)
    for name, (default, low, high, choices, live) in RELEASED[node].items():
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
        (estimate, "time targets state ess fit searching sensor_ids sensor_positions sensor_values"),
        (estimate.targets[0], "id position covariance velocity velocity_covariance strength"),
        (tracker, "waiting parameters"),
        (tracker.faults, "counts messages"),
        (tracker.status(), "device kernel silent faulty"),
        (kviff_ros.Filter(model, **settings, steps=1, bandwidth=1.0), "particles mean covariance ess fit"),
    ):
        assert [member for member in members.split() if not hasattr(owner, member)] == []


def flattened(tree, prefix=""):
    for key, value in tree.items():
        yield from flattened(value, f"{prefix}{key}.") if isinstance(value, dict) else [(prefix + key, value)]


@pytest.mark.parametrize("run", RUNS)
def test_a_stored_parameter_file_opens_whole(run):
    path = STORED / run / "params.yaml"
    parameters = kviff_ros.load_parameters(path)
    for name, value in flattened(yaml.safe_load(path.read_text())["/**"]["ros__parameters"]):
        if name not in ("sensors.file", "format_version"):
            assert parameters[name] == (tuple(value) if isinstance(value, list) else value), name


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
