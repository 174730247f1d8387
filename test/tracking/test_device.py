"""What can be shown of the GPU path without a GPU, and the real thing where there is one."""

import os
import subprocess
import sys

import numpy as np
import pytest
import torch
from operator_counts import counted
from stand_in_gpu import stand_in_gpu
from tracking_support import errors, paper_run, positions, track

from kviff_ros import InputError, Tracker
from kviff_ros.evaluation.trial import run_trial
from kviff_ros.filters.devices import choice
from kviff_ros.filters.devices.choice import is_device_failure
from kviff_ros.models.floor_plan import FloorPlan
from kviff_ros.scenarios import SCENARIOS
from kviff_ros.tracking import device
from kviff_ros.tracking.device import choose_device

MAPPED = {
    "map.origin": (-5, -5),
    "map.spacing": 10,
    "map.shape": (2, 2),
    "map.gain_db": np.zeros(100),
    "map.noise_factor": (1, 1, 1, 1.2),
    "targets.strength_std": 0.1,
}
OPEN_FLOOR = FloorPlan(np.zeros((20, 20), np.int8), 1.0, (-10.0, -10.0, 0.0))


@pytest.fixture(autouse=True)
def no_choice_is_remembered(monkeypatch):
    monkeypatch.setattr(device, "_chosen", {})


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("multi_target", {"filter.method": "kviff_paper", "filter.paper.steps": 2}),
        ("multi_target", {"filter.method": "pf", "sensors.tails": "student_t"}),
        ("multi_target", {"targets.initial_state": (), **MAPPED}),
        ("multi_target", {"sensors.scale": "counts"}),
        ("acoustic", {}),
        ("come_and_go", {}),
        ("linear_bias", {}),
    ],
)
def test_nothing_is_made_on_the_wrong_device(name, changes):
    run = SCENARIOS[name].simulate(0, 2)
    with stand_in_gpu():
        tracker = Tracker(run.parameters.updated({"filter.device": "cuda", "filter.particles": 50, **changes}))
        tracker.set_floor(OPEN_FLOOR)
        estimates = [estimate for readings in run.readings for estimate in tracker.feed(readings)]
        tracker.move_target([0, 0], np.eye(2))
        assert np.isfinite(estimates[-1].particles()).all()
        assert (len(estimates), estimates[-1].ensemble.is_cuda, tracker.status().device) == (2, True, "cuda")


def test_the_papers_step_is_fit_for_a_gpu(torch_only):
    """Views launch nothing. The first steps upload the constants, and a rare one in trouble takes more passes."""
    run, steps = SCENARIOS["multi_target"].simulate(0, 24), []
    tracker = Tracker(run.parameters.updated({"filter.device": "cpu"}))
    for readings in run.readings:
        with counted() as counts:
            tracker.feed(readings)
        launches, doubles = counts.operators - counts.views, counts.double_elements / counts.elements
        steps.append((launches, counts.read_backs, counts.uploads, doubles))
    assert (np.percentile(steps[3:], 90, axis=0) <= [400, 2, 1, 0.45]).all(), steps


def test_uneven_steps_and_a_map_take_one_more_upload(torch_only):
    parameters, readings, _ = paper_run(0, 8)
    tracker = Tracker(parameters.updated(MAPPED))
    for number in (0, 1, 2, 4, 5, 7):
        with counted() as counts:
            tracker.feed(readings[number])
    assert counts.uploads == 2


@pytest.mark.parametrize(("name", "runs"), [("multi_target", 1), ("acoustic", 4), ("cubic", 1)])
def test_the_torch_path_is_as_accurate_over_a_whole_scenario(name, runs, request):
    """On `acoustic` rounding errors grow until the two paths are two different runs, whose errors differ."""
    # Restarts end in a random draw, after which two runs can no longer be compared this closely.
    measure, changes = SCENARIOS[name].score, {"filter.particles": 100, "filter.device": "cpu", "filter.restarts": 0}

    def error():
        return np.median([run_trial(name, "kviff", seed, changes).errors[measure] for seed in range(1, runs + 1)])

    compiled = error()
    request.getfixturevalue("torch_only")
    assert error() == pytest.approx(compiled, rel=0.04 if name == "acoustic" else 0.02)


@pytest.mark.parametrize(("on_gpu", "chosen"), [(0.001, "cuda"), (0.0019, "cpu"), (0.008, "cpu")])
def test_auto_takes_a_gpu_that_is_clearly_faster_and_says_why(monkeypatch, on_gpu, chosen):
    timed = []

    def seconds(step):
        timed.append(step()[0].ensemble)
        return on_gpu if timed[-1].is_cuda else 0.002

    monkeypatch.setattr(choice, "seconds_per_step", seconds)
    parameters = paper_run(0, 1, filter__device="auto", filter__particles=70)[0]
    with stand_in_gpu():
        status, again = Tracker(parameters).status(), Tracker(parameters.updated({"filter.seed": 1})).status()
    assert (status.device, again.device) == (chosen, chosen)
    assert status.reason == f"an update takes 2 ms on the CPU and {1e3 * on_gpu:g} ms on the GPU"
    assert [ensemble.shape for ensemble in timed] == [(70, 4, 2)] * 2


@pytest.mark.parametrize("broken", ["", "cholesky", "attention"])
def test_a_gpu_that_cannot_work_is_passed_over_or_refused(broken):
    parameters = paper_run(0, 1, filter__device="auto")[0]
    with stand_in_gpu() as gpu:
        gpu.broken = broken
        assert choose_device(parameters) == ("cpu", "the GPU does not work (CUDA error: unspecified launch failure)")
        with pytest.raises(InputError, match=r"filter.device is 'cuda', but that GPU does not work \(CUDA error"):
            Tracker(parameters.updated({"filter.device": "cuda"}))


def test_auto_passes_over_a_gpu_that_fails_only_in_an_update():
    with stand_in_gpu() as gpu:
        gpu.broken = "hypot"
        chosen, reason = choose_device(paper_run(0, 1, filter__device="auto")[0])
    assert chosen == "cpu"
    assert reason.startswith("an update fails on the GPU (")


def test_a_gpu_that_is_not_there_is_refused():
    with pytest.raises(InputError, match=r"filter\.device is 'cuda:99', but torch sees"):
        Tracker(paper_run(0, 1, filter__device="cuda:99")[0])


@pytest.mark.parametrize(
    ("name", "changes"), [("multi_target", {"targets.strength_std": 0.1}), ("acoustic", {}), ("linear", {})]
)
def test_after_a_gpu_has_failed_the_tracks_go_on(name, changes):
    run = SCENARIOS[name].simulate(1, 7)
    parameters = run.parameters.updated({"filter.particles": 200, **changes})
    with stand_in_gpu() as gpu:
        tracker, estimates = Tracker(parameters.updated({"filter.device": "cuda"})), []
        for number, readings in enumerate(run.readings):
            gpu.broken = "" if number >= 5 else None
            estimates += tracker.feed(readings)
    unbroken = track(parameters.updated({"filter.device": "cpu"}), run.readings)[0][-1]
    assert (len(estimates), tracker.status().device, tracker.faults.counts["device failed"]) == (7, "cpu", 1)
    assert estimates[-1].table.ids.tolist() == unbroken.table.ids.tolist()
    apart = np.linalg.norm(positions(estimates[-1])[:, None] - positions(unbroken), axis=2).min(axis=0)
    # Two runs with their own random draws: each must be about within the other's 95% ellipse.
    assert (apart < 2 * np.sqrt(unbroken.table.covariances.trace(axis1=1, axis2=2))).all()


def test_only_a_devices_errors_are_its_failure():
    failures = [torch.cuda.OutOfMemoryError(), RuntimeError("cusolver error: CUSOLVER_STATUS_INTERNAL_ERROR")]
    assert all(map(is_device_failure, failures))
    assert not any(map(is_device_failure, [RuntimeError("shapes cannot be multiplied"), ValueError("cuda")]))


def tracks_on_a_real_gpu():
    for start in ({}, {"targets__initial_state": ()}):
        parameters, readings, path = paper_run(1, 50, filter__device="cuda", **start)
        estimates, tracker = track(parameters, readings)
        assert tracker.status().device == "cuda"
        assert errors(estimates, path)[5:].mean() < 0.05


@pytest.mark.skipif(not torch.backends.cuda.is_built(), reason="this torch has no CUDA")
def test_tracks_on_a_real_gpu():
    """The suite hides the GPUs, so that it means the same on every machine. This process sees them."""
    shown = {"CUDA_VISIBLE_DEVICES": os.environ.get("KVIFF_TEST_GPUS", "0"), "PYTHONPATH": os.pathsep.join(sys.path)}
    done = subprocess.run([sys.executable, __file__], env=os.environ | shown, capture_output=True, text=True)
    if done.stdout.strip() == "no GPU":
        pytest.skip("there is no CUDA device")
    assert done.returncode == 0, done.stderr


if __name__ == "__main__":
    tracks_on_a_real_gpu() if torch.cuda.is_available() else print("no GPU")
