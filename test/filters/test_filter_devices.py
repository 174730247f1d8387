"""`Filter` on a stand-in GPU."""

import numpy as np
import pytest
import torch
from stand_in_gpu import stand_in_gpu

from kviff_ros import Filter, Model
from kviff_ros.filters.devices import choice

GAIN = torch.tensor([[1.0, 0.5], [0.0, 2.0]], dtype=torch.float64)
READINGS = [[1.0, 2.0], [1.2, 2.4], [0.9, 2.2], [1.1, 2.0]]


def model(h=lambda x: x @ GAIN):
    return Model(lambda x: 0.9 * x, h, process_covariance=0.1, noise_covariance=0.2, mean=[1.0, 1.0])


def last_mean(filter_):
    return [filter_.step(reading) for reading in READINGS][-1].cpu().numpy()


@pytest.mark.parametrize("h", [lambda x: x @ GAIN, lambda x: torch.from_numpy(x.numpy() @ GAIN.numpy())])
def test_a_model_that_works_only_on_the_cpu_runs_on_a_gpu(h):
    expected = last_mean(Filter(model(h), particles=100, device="cpu"))
    with stand_in_gpu():
        filter_ = Filter(model(h), particles=100, device="cuda")
        np.testing.assert_allclose(last_mean(filter_), expected, atol=1e-3)
        assert filter_.particles.is_cuda


@pytest.mark.parametrize(("times", "chosen"), [([1.0, 3.0], "cuda"), ([3.0, 1.0], "cpu")])
def test_auto_takes_the_faster_and_the_timing_leaves_no_trace(monkeypatch, times, chosen):
    seconds = iter(times)
    monkeypatch.setattr(choice, "seconds_per_step", lambda step: step() or next(seconds))
    with stand_in_gpu():
        automatic, explicit = (Filter(model(), particles=50, device=device) for device in ("auto", chosen))
        assert automatic.device == chosen
        np.testing.assert_array_equal(last_mean(automatic), last_mean(explicit))


def test_after_a_gpu_has_failed_the_filter_warns_and_goes_on():
    unbroken = Filter(model(), particles=100, device="cpu")
    expected = [unbroken.step(reading).numpy() for reading in READINGS * 2][len(READINGS)]
    with stand_in_gpu() as gpu:
        filter_ = Filter(model(), particles=100, device="cuda")
        last_mean(filter_)
        gpu.broken = ""
        with pytest.warns(RuntimeWarning, match="cuda failed: CUDA error"):
            np.testing.assert_allclose(filter_.step(READINGS[0]), expected, atol=0.03)
    assert filter_.device == "cpu"


def test_a_gpu_that_cannot_work_is_passed_over_or_refused():
    with stand_in_gpu() as gpu:
        gpu.broken = "cholesky"
        assert Filter(model()).reason.startswith("the GPU does not work")
        with pytest.raises(ValueError, match="that GPU does not work"):
            Filter(model(), device="cuda")
