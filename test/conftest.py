import pytest
import torch

from kviff_ros.accel import dispatch

torch.set_num_threads(1)


@pytest.fixture
def torch_only(monkeypatch):
    """Take the path that a GPU takes: no compiled loops."""
    monkeypatch.setattr(dispatch, "UNAVAILABLE", "switched off by a test")
