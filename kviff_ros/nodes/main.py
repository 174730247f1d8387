"""The executables: start a node, spin it, and leave cleanly on Ctrl-C or SIGTERM."""

import ctypes
import gc
import importlib
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from types import FrameType
from typing import Any

from kviff_ros.core.errors import InputError
from kviff_ros.parameters.bridge_declarations import MQTT, WEB
from kviff_ros.parameters.declaration import Declaration
from kviff_ros.parameters.node_declarations import PLAYER, SIMULATOR, VIEWER
from kviff_ros.parameters.parameters import NODE

_SIGNALS = (signal.SIGINT, signal.SIGTERM)
# `node_process` sets these: the id of the process that the node must not outlive, and a pipe for its heartbeat.
PARENT_VARIABLE = "KVIFF_PARENT"
HEARTBEAT_VARIABLE = "KVIFF_HEARTBEAT"
HEARTBEAT = 1.0  # seconds
_PR_SET_PDEATHSIG = 1  # From linux/prctl.h.


class Stop:
    """Turns SIGINT and SIGTERM into a flag, so that neither lands in the middle of an update or a write."""

    def __init__(self) -> None:
        self.requested = False
        self.at_once = False
        for number in _SIGNALS:
            signal.signal(number, self._handle)

    def _handle(self, _number: int, _frame: FrameType | None) -> None:
        if self.at_once:
            os._exit(0)
        self.requested = True

    def wake_with(self, wake: Callable[[], None]) -> None:
        """Python runs a signal's handler only once ROS's wait has returned, so have a thread end that wait."""

        def watch() -> None:
            os.read(signals, 1)
            with suppress(Exception):  # The executor may have noticed by itself, and be gone.
                wake()

        signals, sender = os.pipe()
        os.set_blocking(sender, False)
        signal.set_wakeup_fd(sender)
        threading.Thread(target=watch, daemon=True).start()


def require_ros() -> None:
    try:
        import rclpy  # noqa: F401
    except ImportError as error:
        raise InputError(
            f"ROS 2 is not available ({error}). Source its setup file or, on a machine without ROS, "
            'run pip install ".[ros]" in the checkout'
        ) from None


def _main(name: str, module: str, summary: str, declarations: Sequence[Declaration]) -> int:
    if {"-h", "--help"} & set(sys.argv[1:]):
        sys.stdout.write(_help(name, summary, declarations))
        return 0
    _end_with_parent()
    stop = Stop()
    stop.at_once = True  # The imports take seconds, and leave nothing to clean up.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # NumPy's idle threads would spin beside torch's.
    try:
        require_ros()
        node_class = getattr(importlib.import_module(f"kviff_ros.nodes.{module}"), f"{name.title()}Node")
        stop.at_once = name == "tracker"  # So does its first compilation, which is longer still.
        _spin(node_class, stop)
    except InputError as error:
        print(f"kviff_{name}: {error}", file=sys.stderr)
        return 2
    finally:  # Python drops its handlers as it exits, and launch sends a second SIGINT after the terminal's.
        for number in _SIGNALS:
            signal.signal(number, signal.SIG_IGN)
    return 0


def _end_with_parent() -> None:
    """Have Linux kill this process when its parent ends, even if the parent is killed and this one hangs."""
    parent = os.environ.pop(PARENT_VARIABLE, "")
    if parent and sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
        if os.getppid() != int(parent):  # It has ended already.
            os._exit(0)


def _spin(node_class: Any, stop: Stop) -> None:
    import rclpy
    from rclpy.executors import SingleThreadedExecutor
    from rclpy.signals import SignalHandlerOptions

    from kviff_ros.nodes.common.arguments import Arguments

    arguments = Arguments.split(sys.argv[1:])
    heartbeat = os.environ.pop(HEARTBEAT_VARIABLE, "")
    last_beat = -HEARTBEAT
    try:
        rclpy.init(args=arguments.ros, signal_handler_options=SignalHandlerOptions.NO)
    except RuntimeError as error:
        raise InputError(f"ROS refused to start: {error}") from None
    try:
        node = node_class(arguments)
        stop.at_once = False
        executor = SingleThreadedExecutor()
        executor.add_node(node)
        gc.freeze()  # A full collection over all that torch imports would hold up a frame for 0.1 s.
        stop.wake_with(executor.wake)
        try:
            while not (stop.requested or node.finished):
                if heartbeat and time.monotonic() - last_beat >= HEARTBEAT:
                    last_beat = time.monotonic()
                    if not _beat(int(heartbeat)):
                        break
                executor.spin_once(timeout_sec=HEARTBEAT)
            node.finish()
        finally:
            executor.shutdown()
            node.destroy_node()
    finally:
        rclpy.shutdown()


def _beat(pipe: int) -> bool:
    """Say that the executor still turns. Returns whether the supervisor is still there."""
    try:
        os.write(pipe, b".")
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return True


def _help(name: str, summary: str, declarations: Sequence[Declaration]) -> str:
    lines = [f"usage: kviff_{name} [--ros-args [--params-file FILE]... [-p NAME:=VALUE]... [-r FROM:=TO]...]"]
    lines += ["", summary, "", "parameters:"]
    for declaration in declarations:
        default = list(declaration.default) if declaration.is_list else declaration.default
        lines.append(f"  {declaration.name} (default {default!r})\n      {declaration.help}")
    lines += ["", "It also takes the filter's and the sensors' parameters; docs/interface.md lists them.", ""]
    return "\n".join(lines)


tracker = partial(_main, "tracker", "tracker.node", "Track targets from amplitude readings.", NODE)
simulator = partial(_main, "simulator", "sources.simulator", "Publish a scenario's readings and its truth.", SIMULATOR)
player = partial(_main, "player", "sources.player", "Publish a recording's readings.", PLAYER)
viewer = partial(_main, "viewer", "viewer", "Draw a tracker's topics, in a window or to a file.", VIEWER)
mqtt = partial(
    _main, "mqtt", "bridges.node", "Bring an MQTT broker's readings to ROS, and each tag's estimate back.", MQTT
)
web = partial(_main, "web", "web.node", "Serve a live picture of a tracker's topics to a browser.", WEB)
