"""A real node that dies or hangs. The test takes the looks, and so is the supervisor's clock."""

import os
import signal
from contextlib import closing

import pytest
from live_support import TIMEOUT, until

from kviff_ros.core.faults import Faults
from kviff_ros.nodes.running import supervisor
from kviff_ros.nodes.running.supervisor import LOOK, SupervisedNode


def seconds_until(node, condition):
    for looks in range(1, 10_000):
        node.look()
        if condition():
            return looks * LOOK
    pytest.fail("it never happened")


def test_a_node_that_dies_or_hangs_is_started_again_after_a_growing_pause(graph):
    faults, pauses = Faults(), []
    with closing(SupervisedNode("web", graph.arguments({"web.port": 0}), [], os.environ, faults)) as node:
        for _ in range(9):
            pauses.append(seconds_until(node, lambda: node.process))
            node.process.kill()
            node.process.wait(TIMEOUT)
            node.look()
        assert pauses[1:] == [1, 2, 4, 8, 16, 32, 60, 60]
        assert faults.messages == {"node restarted": "kviff_web was ended by signal 9; starting it again in 60 s"}

        seconds_until(node, lambda: node.process)
        until(lambda: node.look() or node._has_run)
        (hung := node.process).send_signal(signal.SIGSTOP)
        assert seconds_until(node, lambda: not node.process) == pytest.approx(supervisor.PATIENCE, abs=1)
        assert hung.returncode == -signal.SIGKILL
        assert "kviff_web hangs" in faults.messages["node restarted"]
