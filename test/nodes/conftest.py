from contextlib import closing

import pytest
from ros_support import Graph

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
