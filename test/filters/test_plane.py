import numpy as np
import pytest
import torch

from kviff_ros.filters.plane import refit, torch_pass
from kviff_ros.filters.tails import Tails


@pytest.mark.parametrize("tails", [Tails(), Tails(1.0, 4.0), Tails(0.02, 1.0)])
@pytest.mark.parametrize(("d", "m", "first"), [(1, 1, True), (3, 4, False), (8, 25, True), (8, 26, False)])
def test_the_compiled_pass_and_the_torch_pass_agree(tails, d, m, first):
    torch.manual_seed(m)
    probes = torch.randn(60, d).double()
    residuals = (probes @ torch.randn(d, m).double()).sin() * 5 + torch.randn(m).double()
    residuals[:, 0] += 80
    root = torch.rand(d, d).double().triu() + torch.eye(d)
    given = (probes, residuals, torch.randn(d).double(), root, 1 + torch.rand(0 if first else m).double(), tails)
    for compiled, plain in zip(refit(*given), torch_pass(*given), strict=True):
        np.testing.assert_allclose(compiled, plain, rtol=1e-7, atol=1e-9)
