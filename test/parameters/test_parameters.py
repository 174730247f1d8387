import math

import pytest
import torch
from tracking_support import site

from kviff_ros import InputError, Parameters, Tracker
from kviff_ros.parameters.parameters import DECLARATIONS


def test_numbers_are_taken_in_any_spelling():
    given = Parameters(
        {"signal.amplitude": 10, "filter.particles": 20.0, "sensors.noise": "1e-3", "area": [0, 0.5, 1, 2]}
    )
    found = [given[name] for name in ("signal.amplitude", "filter.particles", "sensors.noise", "area")]
    assert repr(found) == "[10.0, 20, (0.001,), (0.0, 0.5, 1.0, 2.0)]"


def test_every_default_is_allowed():
    assert Parameters({name: declared.default for name, declared in DECLARATIONS.items()}) == Parameters()


@pytest.mark.parametrize(
    ("name", "value", "said"),
    [
        *[
            (noise, bad, "must be a number from")
            for noise in ("sensors.noise", "motion.noise")
            for bad in (math.nan, math.inf, 0, -1)
        ],
        ("filter.particles", 1, "from 2 to 200000"),
        ("filter.particles", 10**9, "from 2 to 200000"),
        ("filter.particles", 2.5, "whole number"),
        ("filter.particles", True, "whole number"),
        ("filter.particels", 100, "nearest name is filter.particles"),
        ("particles", 100, "nearest name is filter.particles"),
        ("filter.method", "ukf", "one of kviff, kviff_paper, enkf, pf"),
        ("filter.device", "gpu", "auto, cpu, cuda or cuda:N"),
        ("filter.device", "cuda:99", "CUDA devices"),
        ("format_version", 2, "from 1 to 1"),
        ("targets.count", 257, "from 0 to 256"),
        ("targets.initial_state", [1, 2, 3], "has 3 values but needs 0 or 2"),
        ("targets.initial_std", [1, 2, 3], "has 3 values"),
        ("targets.strength", [1, 2], "has 2 values but needs 1"),
        ("targets.strength", [], "has 0 values"),
        ("area", [1, 1, 0, 2], "each minimum below its maximum"),
        ("sensors.gain", [1, 2], "needs 1 or 25"),
        ("sensors.y", [1, 2], "needs 25"),
        ("sensors.x", range(5000), "the limit is 4096"),
        ("sensors.ids", ["a"] * 25, "twice"),
        ("motion.model", "random walk", "nearest is random_walk"),
        ("motion.model", "no_such_module:step", "cannot load"),
        ("motion.model", "math:sin", "fails"),
        ("motion.covariance", [1, 2, 2, 1], "positive semi-definite"),
        ("state_model", "math:pi", "must name a kviff_ros.Model"),
        ("state_model", "kviff_ros.scenarios.cubic:MODEL", "layout of 25 sensors"),
    ],
)
def test_a_bad_parameter_is_refused_by_name(name, value, said):
    with pytest.raises(InputError, match=said) as refusal:
        Tracker(site().updated({name: value}))
    assert name in str(refusal.value)


@pytest.mark.parametrize(
    ("values", "said"),
    [
        ({"map.origin": (0, 0), "map.shape": (10**5, 10**5)}, "the limit is 2000000"),
        ({"filter.particles": 200_000, "targets.count": 256}, "filter.particles must be at most"),
    ],
)
def test_sizes_that_are_too_large_together_are_refused(values, said):
    with pytest.raises(InputError, match=said):
        Tracker(site().updated(values))


@pytest.mark.skipif(torch.cuda.is_available(), reason="there is a CUDA device")
def test_without_a_gpu_cuda_is_refused_and_auto_takes_the_cpu():
    assert Tracker(site(filter__device="auto")).status().device == "cpu"
    with pytest.raises(InputError, match=r"filter\.device is 'cuda'"):
        Tracker(site(filter__device="cuda"))
