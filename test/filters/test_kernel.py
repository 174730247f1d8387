import numpy as np
import pytest
import torch
from torch.nn.attention import SDPBackend, sdpa_kernel

from kviff_ros.accel.loops.series import add_series
from kviff_ros.filters.updates import kernel
from kviff_ros.filters.updates.kernel import attention_sum, kernel_sum


def exact(points, sources, weights):
    gaps = sources.double()[:, None] - points.double()[:, :, None]
    terms = (-gaps.square().sum(-1) / 2).exp() * weights[:, None]
    return (terms[..., None] * gaps).sum(2), terms.abs().sum(2, keepdim=True)


@pytest.mark.parametrize("path", [kernel_sum, attention_sum])
@pytest.mark.parametrize(
    ("n", "m", "d"), [(1, 1, 1), (7, 65, 2), (33, 512, 8), (20, 1100, 9), (16, 263, 16), (5, 40, 35)]
)
def test_matches_the_sum_in_double_precision(path, n, m, d):
    torch.manual_seed(d)
    points, sources = torch.randn(2, n, d) / d**0.5, torch.randn(2, m, d) / d**0.5
    weights = torch.randn(2, m) / m
    weights[:, 1::3] = 0
    for found, expected in zip(path(points, sources, weights), exact(points, sources, weights), strict=True):
        np.testing.assert_allclose(found, expected, atol=3e-6)


@pytest.mark.parametrize(("radius", "series"), [(0.01, True), (0.23, True), (0.25, False)])
def test_the_series_serves_narrow_clouds_and_only_those(radius, series):
    torch.manual_seed(0)
    points = radius * torch.nn.functional.normalize(torch.randn(1, 70, 8), dim=2)
    sources, weights = torch.cat([points, -points, 9 + points], 1), torch.rand(1, 210) / 100 - 0.002
    weights[:, 140:] = 0
    blank = np.zeros((70, 8), np.float32), np.zeros(70, np.float32)
    assert add_series(points[0].numpy(), sources[0].numpy(), weights[0].numpy(), *blank) == series
    for found, expected in zip(kernel_sum(points, sources, weights), exact(points, sources, weights), strict=True):
        np.testing.assert_allclose(found, expected, atol=2e-6)


@pytest.mark.parametrize("path", [kernel_sum, attention_sum])
def test_a_distant_source_pulls_nothing(path):
    pull, mass = path(torch.zeros(1, 1, 2), torch.full((1, 1, 2), 1e4), torch.ones(1, 1))
    assert pull.abs().max() < 1e-12
    assert 0 <= mass < 1e-15


@pytest.mark.parametrize("d", [1, 2, 5, 8, 10, 16, 128])
def test_attention_gets_shapes_that_the_fused_kernels_take(monkeypatch, d):
    """CUDA's memory-efficient kernel needs four axes, unit last stride, and in float32 a width divisible by 4."""
    seen, attend = [], kernel.scaled_dot_product_attention
    monkeypatch.setattr(kernel, "scaled_dot_product_attention", lambda *a, **k: seen.extend(a) or attend(*a, **k))
    with sdpa_kernel(SDPBackend.FLASH_ATTENTION):  # The CPU's fused kernel; torch raises if it cannot be used.
        attention_sum(torch.ones(2, 9, d), torch.ones(2, 18, d), torch.ones(2, 18))
    assert len({tensor.shape[-1] for tensor in seen}) == 1
    assert all((t.ndim, t.stride(-1), t.shape[-1] % 8, t.dtype) == (4, 1, 0, torch.float32) for t in seen)
