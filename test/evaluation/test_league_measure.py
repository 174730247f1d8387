"""The measure and the simple methods of benchmarks/league.py, on a site small enough to work out by hand."""

import json
from pathlib import Path

import numpy as np
import pytest

FILES = {
    "site.json": json.dumps({"scale": "db", "period": 1, "score": "position"}),
    "sensors.csv": "id,x,y\na,0,0\nb,10,0\n",
    "calibration/readings.csv": "time,sensor,value\n0,a,-70\n0,b,-70\n",
    "scored/readings.csv": "time,sensor,value,tag\n1,a,-40,keys\n1,b,-60,keys\n2,a,-50,keys\n",
    "scored/truth.csv": "time,target,x,y\n1,keys,1,0\n1.5,keys,9,9\n2,keys,1,0\n2,unheard,5,5\n",
    "tracks.csv": "time,target,x,y,var_x,cov_xy,var_y\n1.5,keys,3,0,1,0,1\n2.5,keys,7,7,1,0,1\n",
}


@pytest.fixture
def site(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    from sites import Site

    for name, text in FILES.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)
    return Site(tmp_path)


def test_an_answer_is_due_once_a_period_and_cannot_use_later_rows(site, tmp_path):
    from sites import coverage

    assert site.scored.moments == [("keys", 1), ("keys", 2)]
    first, second = site.scored.answers(tmp_path / "tracks.csv")
    assert first == {} and second["x"] == "3"
    assert coverage([first, second, second], np.array([(0, 0), (2.4, 0), (2.5, 0)])) == pytest.approx(1 / 3)


def test_the_averages_count_a_silence_as_faint_or_not_at_all(site):
    from simple_methods import recent_levels

    newest, with_silence, without = recent_levels(site.scored, ["a", "b"], -90)[:3, 1]
    older = np.exp(-1 / 2)
    assert newest.tolist() == [-50, -90]
    np.testing.assert_allclose(with_silence, (newest + older * np.array([-40, -60])) / (1 + older))
    np.testing.assert_allclose(without, [with_silence[0], -60])


def test_each_simple_method_keeps_its_best_setting(site):
    from simple_methods import least_errors

    errors = least_errors(site)
    assert errors.keys() == {"Loudest sensor", "Weighted centroid"} and errors["Loudest sensor"] == 1
    later = 10 / (1 + 10 ** ((60 - 50 + 10 / (1 + np.exp(1 / 2))) / 20))  # Amplitudes, with b's reading held.
    assert errors["Weighted centroid"] <= (1 - 10 / 11 + abs(later - 1)) / 2 + 1e-9 < 0.5
