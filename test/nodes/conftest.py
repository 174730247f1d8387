import importlib
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest
from ros_support import Graph

from kviff_ros.nodes.common.base import tf_message
from kviff_ros.nodes.running.listener import Listener
from kviff_ros.nodes.running.processes import private_domain
from kviff_ros.nodes.tracker import diagnostics


@pytest.fixture(scope="module")
def listener():
    with private_domain(), closing(Listener("test")) as listener:
        yield listener


@pytest.fixture
def graph(listener, monkeypatch):
    monkeypatch.setattr(diagnostics, "PERIOD", 0.05)  # So that tests of in-process nodes do not wait a second a report.
    with Graph(listener) as graph:
        yield graph


@pytest.fixture
def other_listener(listener):
    """A second DDS participant in the same domain."""
    with closing(Listener("other")) as other:
        yield other


@pytest.fixture(scope="session")
def built_tf2_msgs(tmp_path_factory):
    """The modules of a tf2_msgs that is built here, if ROS has none. They stay hidden from the other tests."""
    if tf_message():
        return {}
    folder = tmp_path_factory.mktemp("tf2_msgs")
    command = [sys.executable, Path(__file__).with_name("build_tf2_msgs.py"), folder]
    if (build := subprocess.run(command, capture_output=True, text=True)).returncode:
        pytest.skip(f"tf2_msgs is not installed, and building it needs gcc, g++ and Python.h: {build.stderr[-300:]}")
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(folder)
        importlib.import_module("tf2_msgs.msg").TFMessage.__import_type_support__()
    return {name: sys.modules.pop(name) for name in list(sys.modules) if name.partition(".")[0] == "tf2_msgs"}


@pytest.fixture
def tf(built_tf2_msgs, monkeypatch):
    """TFMessage, which nodes in this process can then import too."""
    for name, module in built_tf2_msgs.items():
        monkeypatch.setitem(sys.modules, name, module)
    return tf_message()
