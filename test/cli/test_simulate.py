import numpy as np
import pytest
from recording_support import flat, read

from kviff_ros.cli.main import main
from kviff_ros.io.formats.floor_map import read_floor_map
from kviff_ros.io.formats.parameter_file import load_parameters
from kviff_ros.io.formats.rooms import read_rooms
from kviff_ros.io.formats.truth import read_truth
from kviff_ros.scenarios import SCENARIOS


@pytest.mark.parametrize("name", SCENARIOS)
def test_the_files_hold_the_run_to_the_last_bit(tmp_path, name):
    steps = 3 if name == "tags" else 40
    assert main(["simulate", name, "--seed=3", f"--steps={steps}", "--out", str(tmp_path / "new/run"), "--bag"]) == 0
    run, folder = SCENARIOS[name].simulate(3, steps), (tmp_path / "new/run").rename(tmp_path / "moved")
    parameters = load_parameters(folder / "params.yaml")
    assert dict(parameters) | {"floor.map": "", "floor.rooms": ""} == dict(run.parameters)
    if run.plan:
        assert (read_floor_map(parameters.floor.map).cells == run.plan.cells).all()
        assert [room.name for room in read_rooms(parameters.floor.rooms)] == [room.name for room in run.rooms]
    assert read(folder / "readings.csv", parameters) == read(folder / "bag", parameters) == (flat(run.readings), {})
    truth = read_truth(folder / "truth.csv")
    np.testing.assert_equal({k: vars(path) for k, path in truth.items()}, {k: vars(v) for k, v in run.truth.items()})


def test_a_refused_run_changes_nothing(tmp_path, capsys):
    argv = ["simulate", "multi_target", "--steps", "2", "--out", str(tmp_path), "--bag", "sqlite3"]
    assert main(argv) == 0
    before = {path: path.read_bytes() for path in tmp_path.rglob("*.*")}
    assert main([*argv, "--seed", "1"]) == 2
    assert "a bag is never overwritten" in capsys.readouterr().err
    assert {path: path.read_bytes() for path in tmp_path.rglob("*.*")} == before
