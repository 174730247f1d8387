"""What can be shown of the GPU path without a GPU, and the real thing where there is one."""

import numpy as np
import pytest
import torch
from torch.overrides import TorchFunctionMode
from tracking_support import errors, paper_run, track

from kviff_ros import Tracker
from kviff_ros.evaluation.trial import run_trial
from kviff_ros.filters.updates.flow import flow, paper_flow
from kviff_ros.scenarios import SCENARIOS

READ_BACKS = {"cpu", "item", "tolist", "__float__", "__int__", "__bool__", "__index__", "nonzero", "__array__"}
MAPPED = {
    "map.origin": (-5, -5),
    "map.spacing": 10,
    "map.shape": (2, 2),
    "map.gain_db": np.zeros(100),
    "targets.strength_std": 0.1,
}


class HostWatch(TorchFunctionMode):
    """Counts the calls that wait for a device, and fails on one that only a CPU tensor allows."""

    def __init__(self):
        super().__init__()
        self.waits, self._fetched = 0, None

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name = getattr(function, "__name__", "")
        assert name != "__array__", "NumPy was handed a tensor that may be on a GPU"
        assert name != "numpy" or args[0] is self._fetched, ".numpy() without .cpu()"
        self.waits += name in READ_BACKS
        result = function(*args, **(kwargs or {}))
        self._fetched = result if name == "cpu" else None
        return result


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("multi_target", {"filter.method": "kviff_paper", "filter.paper.steps": 2}),
        ("multi_target", {"filter.method": "pf", "sensors.tails": "student_t"}),
        ("multi_target", {"targets.initial_state": (), **MAPPED}),
        ("multi_target", {"sensors.scale": "counts", "targets.initial_state": ()}),
        ("acoustic", {}),
        ("come_and_go", {}),
        ("linear_bias", {}),
    ],
)
def test_nothing_is_made_on_the_wrong_device(torch_only, name, changes):
    """Any tensor that is made without naming the filter's device lands on `meta`, and the first use of it raises."""
    run = SCENARIOS[name].simulate(0, 4)
    with torch.device("meta"), HostWatch():
        estimates, tracker = track(run.parameters.updated({"filter.device": "cpu", **changes}), run.readings)
        tracker.move_target([0, 0], np.eye(2))
        assert np.isfinite(estimates[-1].particles()).all()
    assert len(estimates) == 4


def test_the_flows_never_wait_for_the_host():
    """A meta tensor has no values, so reading one back would raise."""
    points, weights = torch.empty(600, 8, dtype=torch.float64, device="meta"), torch.empty(600, device="meta").double()
    assert flow(points, points, weights, 3).shape == paper_flow(points, points, weights, 0.1, 3, 1.0).shape == (600, 8)


def test_an_update_waits_for_the_host_only_a_few_times(torch_only):
    """Once per Kalman pass and once for the estimate, however many steps the flow takes."""
    parameters, readings, _ = paper_run(0, 20, filter__flow_steps=30, filter__restarts=0)
    tracker, waits = Tracker(parameters), []
    for one in readings:
        with HostWatch() as watch:
            tracker.feed(one)
        waits.append(watch.waits)
    assert 2 <= np.median(waits) <= 6


@pytest.mark.parametrize(("name", "runs"), [("multi_target", 1), ("acoustic", 24), ("cubic", 1)])
def test_the_torch_path_is_as_accurate_over_a_whole_scenario(name, runs, request):
    """On `acoustic` rounding errors grow until one run's two errors differ by 2% either way, so it takes many."""
    # Restarts end in a random draw, after which two runs can no longer be compared this closely.
    measure, changes = SCENARIOS[name].score, {"filter.particles": 100, "filter.device": "cpu", "filter.restarts": 0}

    def error():
        return np.mean([run_trial(name, "kviff", seed, changes).errors[measure] for seed in range(1, runs + 1)])

    compiled = error()
    request.getfixturevalue("torch_only")
    assert error() == pytest.approx(compiled, rel=0.02)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no CUDA device")
@pytest.mark.parametrize("start", [{}, {"targets__initial_state": ()}])
def test_tracks_on_a_gpu(start):
    parameters, readings, path = paper_run(1, 50, filter__device="cuda", **start)
    estimates, tracker = track(parameters, readings)
    assert tracker.status().device.startswith("cuda")
    assert errors(estimates, path)[5:].mean() < 0.05
