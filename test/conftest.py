import pytest
import torch

from kviff_ros.filters import compiler

torch.set_num_threads(1)


@pytest.fixture
def torch_only(monkeypatch):
    """Take the path that a GPU takes: no compiled loops."""
    monkeypatch.setattr(compiler, "UNAVAILABLE", "switched off by a test")
