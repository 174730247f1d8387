from dataclasses import replace
from functools import partial

import numpy as np

from kviff_ros import Tracker, scenarios
from kviff_ros.evaluation.trial import run_trial
from kviff_ros.scenarios import home, tags


def test_tags_are_scored_by_name_with_the_floor_plan(monkeypatch):
    small = replace(tags.SCENARIO, draw=partial(tags.draw, count=12), steps=6)
    monkeypatch.setitem(vars(scenarios), "SCENARIOS", {"tags": small})
    run, expected = small.simulate(0), []
    tracker = Tracker(run.parameters)
    tracker.set_floor(run.plan)
    for step, readings in enumerate(run.readings):
        targets = [target for estimate in tracker.feed(readings) + tracker.flush() for target in estimate.targets]
        expected.append(np.mean([np.linalg.norm(t.position - run.truth[t.name].positions[step]) for t in targets]))
    np.testing.assert_allclose(run_trial("tags", "kviff", 0).errors["distance"], expected)


def test_runs_of_the_home_are_scored_at_the_same_times(monkeypatch):
    monkeypatch.setitem(vars(scenarios), "SCENARIOS", {"home": replace(home.SCENARIO, steps=12)})
    errors = np.array([run_trial("home", "kviff", seed).errors["distance"] for seed in (0, 1)])
    assert errors.shape == (2, 12) and 0 < errors.min() < errors.max() < 10
