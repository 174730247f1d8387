"""Keeping nodes running: one that dies or hangs is started again, and the others go on."""

import os
import signal
import subprocess
import time
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from typing import Any

from kviff_ros.core.errors import InputError
from kviff_ros.core.faults import Faults
from kviff_ros.nodes.main import HEARTBEAT_VARIABLE
from kviff_ros.nodes.running.processes import node_process

# All in seconds. Time is counted in looks, so that a machine or a command that was suspended has no hung nodes.
LOOK = 0.25
PAUSE = 1.0  # Before a node is started again. It doubles with each failure,
LONGEST_PAUSE = 60.0  # up to this.
PATIENCE = 30.0  # Without a heartbeat, before a node counts as hung. It doubles too, as the machine may just be slow,
LONGEST_PATIENCE = 600.0  # up to what a start is given, in which the tracker may have to compile.
HEALTHY = 300.0  # A node that has run for this long is forgiven its earlier failures.


class SupervisedNode:
    """kviff_<name> in one process after another. All but the first get the arguments `later` too."""

    def __init__(
        self, name: str, arguments: Sequence[str], later: Sequence[str], environment: Mapping[str, str], faults: Faults
    ) -> None:
        self.process: subprocess.Popen[Any] | None = None
        self._name = name
        self._arguments = arguments
        self._later = later
        self._environment = environment
        self._faults = faults
        self._opened = ExitStack()
        self._heartbeats = -1
        self._has_run = False  # Whether any of its processes has got as far as a heartbeat.
        self._pause = PAUSE
        self._patience = PATIENCE
        self._age = 0.0
        self._left = 0.0  # Until the process counts as hung or, with none, until the next is started.

    def look(self) -> None:
        """Call this every `LOOK` seconds.

        Raises:
            InputError: The node has refused its very first start, so its parameters are wrong.
        """
        self._left -= LOOK
        self._age += LOOK
        if self.process is None:
            if self._left <= 0:
                self._start()
            return
        with suppress(BlockingIOError):
            if os.read(self._heartbeats, 4096):
                self._has_run = True
                self._left = self._patience
        if (status := self.process.poll()) is not None:
            if status > 0 and not self._has_run:
                raise InputError(f"kviff_{self._name} ended with status {status}; its own message is above")
            self._failed(f"ended with status {status}" if status >= 0 else f"was ended by signal {-status}")
        elif self._left <= 0:
            self.process.kill()
            self._patience = min(2 * self._patience, LONGEST_PATIENCE)
            self._failed("hangs, and was killed")
        elif self._age > HEALTHY:
            self._pause = PAUSE

    def close(self) -> None:
        self._opened.close()
        self.process = None

    def _start(self) -> None:
        self._age = 0.0
        self._left = LONGEST_PATIENCE
        arguments = [*self._arguments, *(self._later if self._has_run else ())]
        self._heartbeats, sender = os.pipe()
        self._opened.callback(os.close, self._heartbeats)
        for end in (self._heartbeats, sender):
            os.set_blocking(end, False)
        environment = {**self._environment, HEARTBEAT_VARIABLE: str(sender)}
        try:
            process = node_process(self._name, arguments, env=environment, pass_fds=[sender])
            self.process = self._opened.enter_context(process)
        except OSError as error:  # The machine may be short of memory just now.
            self._failed(f"cannot be started ({error.strerror})")
        finally:
            os.close(sender)

    def _failed(self, what: str) -> None:
        self.close()
        self._faults.report("node restarted", f"kviff_{self._name} {what}; starting it again in {self._pause:g} s")
        self._left = self._pause
        self._pause = min(2 * self._pause, LONGEST_PAUSE)


def supervise(nodes: Sequence[SupervisedNode]) -> None:
    """Keep the nodes running until Ctrl-C, and then stop them."""
    with ExitStack() as stack, suppress(KeyboardInterrupt):
        for node in nodes:
            stack.callback(node.close)
        stack.callback(_interrupt, nodes)
        while True:
            for node in nodes:
                node.look()
            time.sleep(LOOK)


def _interrupt(nodes: Sequence[SupervisedNode]) -> None:
    """All at once: the bridge need not wait while the tracker finishes an update."""
    for node in nodes:
        if node.process is not None:
            node.process.send_signal(signal.SIGINT)
