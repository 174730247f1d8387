"""Each compiled loop against the torch code that it stands in for, and what happens without Numba."""

import ast
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from tracking_support import errors, paper_run, track

import kviff_ros
from kviff_ros.accel import dispatch
from kviff_ros.filters.drift import Drift
from kviff_ros.filters.stats.gaussian import sample_moments, standardised
from kviff_ros.filters.stats.information import InformationForm, homogeneous, log_mixture
from kviff_ros.filters.stats.tails import Tails
from kviff_ros.filters.stats.weights import tempering
from kviff_ros.filters.updates.flow import flow
from kviff_ros.filters.updates.kernel import kernel_path
from kviff_ros.filters.updates.linearisation import SigmaPoints
from kviff_ros.filters.updates.planar_flow import planar_flow
from kviff_ros.filters.updates.regression import condition, judge, leave_one_out, regress
from kviff_ros.models.likelihood import log_decay_to, student_sum
from kviff_ros.models.scan_likelihood import summed_decay

CPU = torch.device("cpu")


@pytest.fixture
def agree(monkeypatch):
    """Call a function on both paths with the same random draws, compare its tensors, and return the compiled ones."""
    assert dispatch.prepare(), dispatch.UNAVAILABLE

    def check(function, **tolerances):
        results = []
        for unavailable in ("", "switched off by a test"):
            monkeypatch.setattr(dispatch, "UNAVAILABLE", unavailable)
            torch.manual_seed(0)
            results.append(function())
        for compiled, plain in zip(*results, strict=True):
            np.testing.assert_allclose(compiled, plain, equal_nan=False, **tolerances)
        return results[0]

    return check


def randn(*shape):
    return torch.randn(shape, dtype=torch.float64)


def gaussians(count, d):
    inverse = torch.rand(count, d + 1, d + 1).double().triu() + torch.eye(d + 1)
    inverse[:, -1, -1] = 1
    return InformationForm.from_inverse(inverse)


@pytest.mark.parametrize("tails", [Tails(), Tails(1.0, 4.0), Tails(0.02, 1.0)])
@pytest.mark.parametrize(("d", "m"), [(1, 1), (3, 4), (8, 25), (8, 26)])
def test_the_parts_of_a_kalman_pass(agree, tails, d, m):
    def one_pass():
        sigma, noise = SigmaPoints.among(randn(60, d), 30), 1 + torch.rand(4, m).double()
        residuals = (sigma.points @ randn(4, d + 1, m)).sin() * 5 + randn(4, 1, m)
        residuals[..., 0] += 80
        slopes, misfits, *rest = regress(residuals, sigma.weights, gaussians(4, d).array)
        arrays, inverses = condition(slopes, misfits, noise)
        left_out = leave_one_out(slopes, misfits, noise, inverses)
        return slopes, misfits, *rest, arrays, inverses, *left_out, *judge(*left_out, *tails.mixture(CPU))

    agree(one_pass, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize(("n", "d"), [(2, 1), (30, 8), (500, 16)])
def test_standardising_far_from_the_origin(agree, n, d):
    def white():
        particles = 1e6 + randn(n, d) @ randn(d, d)
        frame, points = standardised(particles)
        return frame.mean, frame.root, points

    points = agree(white, rtol=1e-6, atol=1e-6)[2]
    np.testing.assert_allclose(torch.atleast_2d(points.T.cov()), np.eye(d), atol=1e-5)


@pytest.mark.parametrize("particles", [torch.ones(9, 3), torch.eye(8)[:3], torch.arange(9.0)[:, None].repeat(1, 3)])
def test_a_flat_cloud_is_standardised_and_restored(particles):
    frame, white = standardised(particles.double())
    assert white.abs().max() < 10
    np.testing.assert_allclose(frame.mean + white @ frame.root, particles, atol=1e-9)


@pytest.mark.parametrize(("n", "m", "d"), [(30, 60, 8), (500, 500, 2), (601, 601, 11)])
def test_the_flow(agree, n, m, d):
    moves = agree(lambda: [flow(randn(n, d), 0.3 + randn(m, d), randn(m) - 900, 8)], rtol=0, atol=1e-3)[0]
    assert moves.mean() > 0.05


def test_the_density_of_a_mixture(agree, monkeypatch):
    monkeypatch.setattr("kviff_ros.filters.stats.information._CHUNK", 500)

    def density():
        mixture = gaussians(3, 5)
        mixture.inverse[0, :, :-1] *= 1e-4
        mixture = InformationForm.from_inverse(mixture.inverse)
        points = (homogeneous(randn(37, 5)) @ mixture.inverse.mT).flatten(0, 1)
        return points, log_mixture(points, mixture.array), mixture.inverse

    points, found, inverse = agree(density, rtol=1e-9, atol=1e-6)
    roots = inverse[:, :-1, :-1]
    laws = torch.distributions.MultivariateNormal(inverse[:, :-1, -1], roots @ roots.mT)
    expected = laws.log_prob(points[:, None, :-1]).logsumexp(1)
    np.testing.assert_allclose(found - found[0], expected - expected[0], atol=1e-5)


@pytest.mark.parametrize("scale", [0.1, 3.0, 300.0, 1e9])
def test_tempering(agree, scale):
    agree(lambda: tempering(scale * randn(3, 200), 0.5), rtol=1e-5)


@pytest.mark.parametrize("scale", [1.0, 10.0, 1e8])
def test_the_density_of_many_channels(agree, scale):
    agree(lambda: [Tails(0.02, 1.0).log_prob(scale * randn(7, 400))], rtol=1e-5)


@pytest.mark.parametrize(("exponent", "rows"), [(1.0, 2), (2.0, 3)])
def test_float32_is_enough_for_the_signal_at_map_coordinates(agree, exponent, rows):
    def summed():
        origin, sensors = torch.tensor([5e5, 5.4e6]).double(), torch.rand(3, 7).double()[:rows] * 20
        positions, strengths = origin + 10 + 3 * randn(1, 3, 2) + 0.1 * randn(300, 3, 2), randn(300, 3).exp()
        sensors[:2] += origin[:, None]
        distances = ((positions[..., None] - sensors[:2]).square().sum(2) + sensors[2:].sum(0)).sqrt()
        exact = (strengths[..., None] / (distances + 0.1) ** exponent).sum(1)
        line = 1 + torch.rand(2, 7).double()
        return summed_decay(positions, strengths, sensors, line, 0.1, exponent), line[0] * exact + line[1]

    np.testing.assert_allclose(*agree(summed, rtol=1e-6), rtol=1e-6)


def test_the_drift(agree):
    def learned():
        drift = Drift(torch.tensor([1.0, 1.0, 0.0]).double())
        for _ in range(60):
            drift.predicted(torch.full((3,), 0.01).double(), 0.1)
            before = randn(20, 3)
            drift.corrected(before, before + 0.1 * randn(3) + 0.1 * (2 - drift.rate))
        return [drift.rate]

    assert agree(learned, rtol=1e-9)[0].tolist() == pytest.approx([2, 2, 0], abs=0.4)


def test_the_moments(agree):
    agree(lambda: sample_moments((1e6 + randn(40, 3, 6))[..., :5]), rtol=1e-8, atol=1e-9)


def test_every_loop_has_a_torch_form_and_is_compiled_before_the_first_reading():
    assert dispatch.prepare()
    assert set(dispatch.loops) == set(dispatch.torch_forms)
    assert all(len(loop.signatures) == 1 and not loop._can_compile for loop in dispatch.loops.values())


def test_only_the_dispatch_knows_the_loops():
    package = Path(kviff_ros.__file__).parent
    for path in set(package.rglob("*.py")) - set(package.glob("accel/**/*.py")):
        imports = [node for node in ast.walk(ast.parse(path.read_text("utf-8"))) if isinstance(node, ast.ImportFrom)]
        assert not [node.module for node in imports if "accel.loops" in node.module], path


def test_without_numba_the_tracker_runs_and_says_so():
    script = """
import sys
sys.modules["numba"] = None
from tracking_support import *
parameters, readings, path = paper_run(0, 5)
estimates, tracker = track(parameters, readings)
print(tracker.status().kernel, errors(estimates, path).mean() < 0.1)
"""
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    said = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True, text=True, check=True)
    assert said.stdout.startswith("attention (Numba cannot be imported")
    assert said.stdout.endswith("True\n")


@pytest.fixture
def only_loop(monkeypatch):
    """Start the dispatch afresh with one loop of this source, which has no file for Numba to keep its code beside."""

    def start(source):
        dispatch.prepare()
        exec(source, scope := {})
        for name, value in {"UNAVAILABLE": "", "loops": {}, "uncached": []}.items():
            monkeypatch.setattr(dispatch, name, value)
        monkeypatch.setattr(dispatch, "_SOURCES", {"loop": (scope["loop"], "i8")})

    return start


def test_with_a_numba_that_cannot_compile_a_loop_the_tracker_runs_and_says_so(only_loop):
    only_loop("def loop(x): return object()")
    parameters, readings, path = paper_run(0, 5)
    estimates, tracker = track(parameters, readings)
    assert tracker.status().kernel.startswith("attention (Numba cannot compile the loops: TypingError")
    assert errors(estimates, path).mean() < 0.1


def test_a_loop_whose_cache_cannot_be_written_still_runs(only_loop):
    only_loop("def loop(x): return 2 * x")
    assert dispatch.prepare()
    assert dispatch.loops["loop"](21) == 42
    assert "cache cannot be written" in kernel_path(CPU)


def test_the_signal_law_and_the_cost_of_tags(agree):
    @torch.inference_mode()
    def scored():
        places, sensors = 10 * torch.rand(2, 3, 1, 50), 10 * torch.rand(4, 3, 7, 1)
        log_signal = log_decay_to(*places, *sensors, 2.4, 0.1)
        precision, weight = torch.rand(2, 2, 3, 7, 1)
        return log_signal, student_sum(30 * torch.randn(2, 3, 7, 50), precision, weight - 0.3, torch.rand(3, 1, 50))

    agree(scored, rtol=1e-3, atol=1e-3)


def test_the_flow_of_tags(agree):
    def flowed():
        return [planar_flow(torch.randn(3, 2, 100), 0.5 + torch.randn(3, 2, 150), torch.randn(3, 1, 150).softmax(2), 2)]

    assert agree(flowed, rtol=0, atol=5e-3)[0].mean() > 0.2
