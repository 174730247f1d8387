import json

import numpy as np
import pytest
from matplotlib.image import imread

from kviff_ros.cli.commands.compare import table
from kviff_ros.cli.main import main
from kviff_ros.evaluation.trial import run_trial


def test_compares_every_filter_and_writes_the_results_and_a_picture(tmp_path, capsys):
    assert main(["compare", "cubic", "--runs", "2", "--seed", "7", "--json", "--out", str(tmp_path)]) == 0
    results = json.loads(capsys.readouterr().out)
    assert results == json.loads((tmp_path / "results.json").read_text())
    filters = results["cubic"]["filters"]
    assert list(filters) == ["yau_yau", "pf", "pf_adaptive", "enkf", "kviff_paper", "kviff_no_flow", "kviff"]
    alone = [run_trial("cubic", "enkf", seed).errors["l2"].mean() for seed in (7, 8)]
    assert filters["enkf"]["l2"]["runs"] == pytest.approx(alone)
    assert f"enkf           {np.median(alone):.4f}" in table("cubic", results["cubic"])
    assert imread(tmp_path / "cubic.png").std() > 0.05


def test_an_unknown_scenario_is_named(capsys):
    assert main(["compare", "quadratic"]) == 2
    assert "unknown scenario 'quadratic'; choose from linear" in capsys.readouterr().err
