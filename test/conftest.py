import os
import signal
import tempfile

# The suite and its subprocesses mean the same on a machine with a GPU. The test of a real one shows it again.
os.environ.setdefault("KVIFF_TEST_GPUS", os.environ.get("CUDA_VISIBLE_DEVICES", "0"))
os.environ["CUDA_VISIBLE_DEVICES"] = ""
os.environ.setdefault("KVIFF_TRACEBACK", "1")

import pytest
import torch

from kviff_ros.accel import dispatch

torch.set_num_threads(1)

# A shell starts a background job with SIGINT ignored, and the programs that the tests interrupt would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)

# A node that a test starts must neither read nor change what the user's own nodes have learnt.
_STATE = tempfile.TemporaryDirectory(prefix="kviff-state-")
os.environ["XDG_STATE_HOME"] = _STATE.name


@pytest.fixture
def torch_only(monkeypatch):
    """Take the path that a GPU takes: no compiled loops."""
    monkeypatch.setattr(dispatch, "UNAVAILABLE", "switched off by a test")
