"""The three nodes of `kviff demo`, and a fourth that listens and keeps the score."""

import signal
import subprocess
import tempfile
import time
from collections.abc import Sized
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

import numpy as np
from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus
from geometry_msgs.msg import PoseArray
from tqdm import tqdm

from kviff_ros.core.errors import InputError
from kviff_ros.core.readings import Array
from kviff_ros.evaluation.scores import omat
from kviff_ros.nodes.common.messages import positions_of
from kviff_ros.nodes.running.listener import Listener
from kviff_ros.nodes.running.processes import node_process, private_domain, ros_arguments
from kviff_ros.nodes.sources.scenario_file import write_scenario_file
from kviff_ros.nodes.tracker.diagnostics import PUBLISHERS_ON, SUBSCRIBERS_ON
from kviff_ros.nodes.viewer.node import check_picture_path

_START_TIMEOUT = 180.0  # Seconds. The first start compiles the kernels, which is slow on a small computer.
_END_TIMEOUT = 3.0

Nodes = dict[str, "subprocess.Popen[Any]"]
Heard = dict[tuple[int, int], tuple[float, Array]]
"""When each message came and the positions in it, by its stamp."""


def run_demo(name: str, seed: int, headless: bool, save: str) -> int:
    """Run a scenario to its end and print the result. Returns the exit status."""
    if save:
        check_picture_path(save)
    with private_domain(), ExitStack() as stack:
        print(f"Starting the nodes for {name}. The first time, the tracker compiles its kernels.", flush=True)
        file = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "params.yaml"
        scenario, run = write_scenario_file(file, name, seed)
        shown = {"title": name, "unit": scenario.unit, "area": list(scenario.view), "headless": headless}
        arguments = {
            "viewer": ros_arguments({**shown, "save": Path(save).absolute() if save else ""}),
            "tracker": ros_arguments({}, "--params-file", str(file)),
            "simulator": ros_arguments({"scenario": name, "seed": seed, "wait_for_truth": True}, "--log-level", "warn"),
        }
        listener = stack.enter_context(closing(Listener("kviff_demo")))
        poses = _hear(listener, "kviff_tracker/poses")
        nodes = {node: stack.enter_context(node_process(node, arguments[node])) for node in arguments}
        _wait(listener, nodes, _connections(listener))
        truth = _hear(listener, "truth")  # The simulator starts on this.
        _wait(listener, nodes, poses)
        _follow(listener, nodes, poses, len(run.readings))
        print(_summary(truth, poses, len(run.readings), scenario.unit), flush=True)
        nodes["tracker"].send_signal(signal.SIGINT)
        nodes["viewer"].send_signal(signal.SIGINT)
        return nodes["viewer"].wait()  # A GIF takes a while to draw.


def _hear(listener: Listener, topic: str) -> Heard:
    def note(message: PoseArray) -> None:
        heard[message.header.stamp.sec, message.header.stamp.nanosec] = time.monotonic(), positions_of(message)

    heard: Heard = {}
    listener.node.create_subscription(PoseArray, topic, note, 1000)
    return heard


def _connections(listener: Listener) -> list[DiagnosticStatus]:
    """Fills once the tracker says that it has found the simulator, the viewer and this listener.

    Each pair of processes finds each other in its own time, up to seconds apart, and what is sent before is lost.
    """

    def note(message: DiagnosticArray) -> None:
        for status in message.status:
            counts = [entry.value for entry in status.values if entry.key.startswith((PUBLISHERS_ON, SUBSCRIBERS_ON))]
            if "0" not in counts:
                connected.append(status)

    connected: list[DiagnosticStatus] = []
    listener.node.create_subscription(DiagnosticArray, "/diagnostics", note, 10)
    return connected


def _over(nodes: Nodes) -> bool:
    ended = {name: process.returncode for name, process in nodes.items() if process.poll() is not None}
    for name in filter(ended.get, ended):
        raise InputError(f"kviff_{name} ended with status {ended[name]}; its own message is above")
    return bool(ended)


def _wait(listener: Listener, nodes: Nodes, messages: Sized) -> None:
    """Listen until there is a first message."""
    if not listener.spin_until(lambda: _over(nodes) or len(messages), _START_TIMEOUT):
        raise InputError("the nodes did not find each other; a firewall may be blocking UDP on the loopback")


def _follow(listener: Listener, nodes: Nodes, poses: Heard, frames: int) -> None:
    """Listen until the run is over, or the user closes the window."""
    with tqdm(total=frames, unit="frame", leave=False, disable=None) as bar:
        while not listener.spin_until(lambda: _over(nodes), 0.2):
            bar.update(len(poses) - bar.n)
    listener.spin_until(lambda: len(poses) >= frames or nodes["viewer"].poll() is not None, _END_TIMEOUT)


def _summary(truth: Heard, poses: Heard, frames: int, unit: str) -> str:
    pairs = [(truth[stamp], poses[stamp]) for stamp in poses if stamp in truth]
    lines = [f"Frames tracked: {len(poses)} of {frames}"]
    if errors := [omat(found, true) for (_, true), (_, found) in pairs if len(true) and len(found)]:
        lines.append(f"Mean position error (OMAT): {np.mean(errors):.3g} {unit}".rstrip())
    if pairs:
        if (right := np.mean([len(true) == len(found) for (_, true), (_, found) in pairs])) < 1:
            lines.append(f"Frames with the right number of targets: {right:.0%}")
        median, worst = np.percentile([1000 * (answered - sent) for (sent, _), (answered, _) in pairs], [50, 99])
        lines.append(f"Latency from reading to poses: median {median:.1f} ms, 99th percentile {worst:.1f} ms")
    return "\n".join(lines)
