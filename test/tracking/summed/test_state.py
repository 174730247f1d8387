"""An estimator's state, taken out and put back, and the stages of an update."""

import json

import numpy as np
import pytest
import torch
from stand_in_gpu import stand_in_gpu
from tracking_support import errors, faded, frames, paper_run, radios, site, track, walk

from kviff_ros import InputError, Tracker
from kviff_ros.scenarios import SCENARIOS


def estimator(tracker):
    return tracker._pipeline.estimator


def stored(state):
    """The state as a file gives it back. JSON refuses whatever is no plain value."""
    if isinstance(state, dict):
        return {str(key): stored(value) for key, value in state.items()}
    if isinstance(state, np.ndarray):
        assert state.dtype.kind in "fiub"
        return state.copy()
    return json.loads(json.dumps(state))


def feed(tracker, readings):
    return [estimate for one in readings for estimate in tracker.feed(one)]


def scenario(name, steps, **changes):
    run = SCENARIOS[name].simulate(3, steps)
    return run.parameters.updated({"filter.particles": 60, "filter.device": "cpu", **changes}), run.readings


def faint_arrival():
    path = walk([[-2.0, 1.0], [2.0, -1.5]], 24)
    path[:6, 1] = path[14:, 0] = np.nan
    return site(targets__count=0, sensors__noise=1.5), frames(path)


@pytest.mark.parametrize(
    "make",
    [
        lambda: scenario("multi_target_bias", 24),
        lambda: scenario("acoustic", 12, **{"filter.method": "pf"}),
        lambda: scenario("linear_bias", 24),
        faint_arrival,
        lambda: (radios(), faded(walk([[-2.5, 1.5], [2.5, -2.0]], 24))),
    ],
)
@torch.inference_mode()
def test_an_estimator_goes_on_exactly_from_its_state(make):
    """Before every scan, one tracker's estimator is replaced by a new one with its state."""
    parameters, readings = make()
    unbroken, tracker, resumed = track(parameters, readings)[0], Tracker(parameters), []
    for one in readings:
        state, time = stored(estimator(tracker).state()), tracker._pipeline._time
        tracker._pipeline._start(0)
        tracker._pipeline._time = time
        estimator(tracker).restore(state)
        resumed += tracker.feed(one)
    for found, expected in zip(resumed + tracker.flush(), unbroken, strict=True):
        assert found.table.ids.tolist() == expected.table.ids.tolist()
        assert torch.equal(found.ensemble, expected.ensemble)


@pytest.mark.parametrize(
    "changes",
    [
        {"motion.model": "constant_velocity", "motion.noise": 3.0},
        {"targets.strength_std": 0.2},
        {"filter.particles": 170, "sensors.tails": "gaussian"},
        {"targets.count": 0},
    ],
)
@torch.inference_mode()
def test_a_state_is_taken_on_under_other_parameters_and_given_back(changes):
    path = walk([[-2.0, 1.0], [2.0, -1.5]], 12)
    parameters, readings = site(targets__count=2), frames(path)
    estimates, tracker = track(parameters, readings[:4])
    for start, successor in ((4, Tracker(parameters.updated(changes))), (8, Tracker(parameters))):
        estimator(successor).restore(estimator(tracker).state())
        estimates += feed(successor, readings[start : start + 4])
        tracker = successor
    assert errors(estimates, path)[3:].max() < 0.05
    assert np.abs(estimates[-1].table.positions - estimates[3].table.positions).max() < 1
    assert not any(estimate.searching for estimate in estimates)


@torch.inference_mode()
def test_the_state_of_a_gpu_is_taken_on_by_the_cpu():
    parameters, readings, path = paper_run(0, 6)
    with stand_in_gpu():
        estimates, tracker = track(parameters.updated({"filter.device": "cuda"}), readings[:3])
        state = estimator(tracker).state()
    successor = Tracker(parameters)
    estimator(successor).restore(state)
    np.testing.assert_allclose(estimator(successor).tracks.targets.mean(0), estimates[-1].table.positions)
    assert errors(feed(successor, readings[3:]), path[3:]).max() < 0.05


def test_the_state_of_another_model_is_refused():
    linear, cubic = (estimator(Tracker(scenario(name, 1)[0])) for name in ("linear", "cubic"))
    with pytest.raises(InputError, match="state_model: the state is that of a model with 10 dimensions"):
        cubic.restore(linear.state())


@pytest.mark.parametrize(
    ("name", "method", "stages"),
    [
        ("multi_target", "kviff", ["predicted", "kalman"]),
        ("multi_target", "pf", ["predicted"]),
        ("linear", "kviff", ["predicted", "kalman"]),
        ("acoustic", "kviff_paper", ["predicted", "kalman"]),
    ],
)
def test_the_stages_are_kept_on_request_and_change_nothing(name, method, stages):
    parameters, readings = scenario(name, 3, **{"filter.method": method})
    plain, tracker = track(parameters, readings)[0][-1], Tracker(parameters)
    tracker.keeps_stages = estimator(tracker).keeps_stages = True
    last = feed(tracker, readings)[-1]
    assert (plain.stages, list(last.stages)) == ({}, stages)
    assert torch.equal(last.ensemble, plain.ensemble)
    assert {stage.shape for stage in last.stages.values()} == {last.ensemble[..., :2].shape}
    if "kalman" in stages:
        predicted, kalman = ((stage - last.ensemble[..., :2]).norm() for stage in last.stages.values())
        assert 0 < kalman < predicted
