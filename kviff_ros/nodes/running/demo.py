"""The nodes of `kviff demo`, and one more that listens and keeps the score."""

import math
import signal
import socket
import subprocess
import tempfile
import time
from bisect import bisect_left
from collections.abc import Sized
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

import numpy as np
from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus
from geometry_msgs.msg import PoseArray
from sensor_msgs.msg import PointCloud2
from tqdm import tqdm

from kviff_ros.core.errors import InputError
from kviff_ros.core.estimate import TargetTable
from kviff_ros.core.truth import Truth
from kviff_ros.evaluation.scores import omat
from kviff_ros.io.messages.stamps import to_seconds
from kviff_ros.nodes.common.cdr import first_stamp
from kviff_ros.nodes.common.messages import decode_targets
from kviff_ros.nodes.running.listener import Listener
from kviff_ros.nodes.running.processes import node_process, private_domain, ros_arguments
from kviff_ros.nodes.sources.scenario_file import rate_of, write_scenario_file
from kviff_ros.nodes.tracker.diagnostics import PUBLISHERS_ON, SUBSCRIBERS_ON
from kviff_ros.nodes.viewer import check_picture_path
from kviff_ros.parameters.bridge_declarations import WEB

_START_TIMEOUT = 180.0  # Seconds. The first start compiles the kernels, which is slow on a small computer.
_END_TIMEOUT = 3.0

Nodes = dict[str, "subprocess.Popen[Any]"]
_DEPTH = 1000
_ROUNDING = 1e-6  # Seconds by which a stamp may differ from the time that it stands for.


class Score:
    """Listens to the tracker's targets, and to the simulator's truth for when each frame was sent.

    What is stamped after `end` belongs to a run's second round, and does not count.
    """

    def __init__(self, listener: Listener, end: float = math.inf) -> None:
        self._node, self._end, self.ended = listener.node, end + _ROUNDING, False
        self._sent: dict[float, float] = {}
        self._answered: dict[float, float] = {}
        self._tables: dict[float, TargetTable] = {}
        self._used: set[float] = set()
        self._node.create_subscription(PoseArray, "kviff_tracker/poses", self._on_poses, _DEPTH, raw=True)
        self._node.create_subscription(PointCloud2, "kviff_tracker/targets", self._on_targets, _DEPTH)

    def __len__(self) -> int:
        """The frames answered so far."""
        return len(self._used)

    def listen_to_truth(self) -> None:
        self._node.create_subscription(PoseArray, "truth", self._on_truth, _DEPTH, raw=True)

    def close(self) -> None:
        for subscription in list(self._node.subscriptions):
            self._node.destroy_subscription(subscription)

    def summary(self, truth: Truth, frames: int, unit: str) -> str:
        scored = _by_name if any(table.names for table in self._tables.values()) else _by_assignment
        lines = [f"Frames tracked: {len(self)} of {frames}", *scored(self._tables, truth, unit)]
        if latencies := self._latencies():
            median, worst = 1000 * np.percentile(latencies, [50, 99])
            lines.append(f"Latency from reading to poses: median {median:.1f} ms, 99th percentile {worst:.1f} ms")
        return "\n".join(lines)

    def _latencies(self) -> list[float]:
        """One message of tags may answer several frames."""
        stamps = sorted(self._answered)
        answers = {frame: bisect_left(stamps, frame) for frame in self._used & self._sent.keys()}
        return [self._answered[stamps[i]] - self._sent[frame] for frame, i in answers.items() if i < len(stamps)]

    def _on_truth(self, data: bytes) -> None:
        self._sent[first_stamp(data) or 0.0] = time.monotonic()

    def _on_poses(self, data: bytes) -> None:
        self._answered.setdefault(first_stamp(data) or 0.0, time.monotonic())

    def _on_targets(self, cloud: PointCloud2) -> None:
        stamp = to_seconds(cloud.header.stamp.sec, cloud.header.stamp.nanosec)
        self.ended |= stamp > self._end - 2 * _ROUNDING
        if stamp <= self._end and stamp not in self._tables:
            self._tables[stamp] = decode_targets(cloud)
            self._used |= {stamp, *self._tables[stamp].times.tolist()}


def _by_name(tables: dict[float, TargetTable], truth: Truth, unit: str) -> list[str]:
    """Each estimate of a tag counts once, against where that tag was at its newest reading."""
    tracks: dict[str, dict[float, object]] = {}
    for table in tables.values():
        for name, stamp, position in zip(table.names or (), table.times.tolist(), table.positions, strict=True):
            if name in truth:  # Passers-by have none.
                tracks.setdefault(name, {})[stamp] = position
    offsets = [np.array(list(track.values())) - truth[name].at(np.array(list(track))) for name, track in tracks.items()]
    errors = np.linalg.norm(np.concatenate(offsets), axis=1)
    figures = f"median {np.nanmedian(errors):.3g} {unit}, mean {np.nanmean(errors):.3g} {unit}"
    return [f"Tags tracked: {len(tracks)} of {len(truth)}", f"Position error, matched by name: {figures}"]


def _by_assignment(tables: dict[float, TargetTable], truth: Truth, unit: str) -> list[str]:
    if not tables:
        return []
    places = np.stack([path.at(np.array(list(tables))) for path in truth.values()], axis=1)
    pairs = [(t.positions, true[np.isfinite(true[:, 0])]) for t, true in zip(tables.values(), places, strict=True)]
    lines = []
    if errors := [omat(found, true) for found, true in pairs if len(true) and len(found)]:
        lines.append(f"Mean position error (OMAT): {np.mean(errors):.3g} {unit}".rstrip())
    if (right := np.mean([len(true) == len(found) for found, true in pairs])) < 1:
        lines.append(f"Frames with the right number of targets: {right:.0%}")
    return lines


def run_demo(name: str, seed: int, headless: bool, save: str, web: bool = False) -> int:
    """Run a scenario to its end and print the result. Returns the exit status."""
    if save:
        check_picture_path(save)
    with private_domain(), ExitStack() as stack:
        print(f"Starting the nodes for {name}. The first time, the tracker compiles its kernels.", flush=True)
        file = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "params.yaml"
        scenario, run = write_scenario_file(file, name, seed)
        loops = web and not headless
        shown = {"title": name, "unit": scenario.unit, "area": list(scenario.view), "headless": headless or web}
        played = {"scenario": name, "seed": seed, "rate": rate_of(run), "wait_for_truth": True, "loop": loops}
        site = "--params-file", str(file)
        arguments = {
            "viewer": ros_arguments({**shown, "save": Path(save).absolute() if save else ""}, *site),
            "tracker": ros_arguments({}, *site),
            "simulator": ros_arguments(played, "--log-level", "warn"),
        }
        if web:
            arguments["web"] = ros_arguments({"web.open": not headless, "web.title": name, **_port()}, *site)
        listener = stack.enter_context(closing(Listener("kviff_demo")))
        score = Score(listener, run.readings[-1].time)
        nodes = {node: stack.enter_context(node_process(node, arguments[node])) for node in arguments}
        _wait(listener, nodes, _connections(listener))
        score.listen_to_truth()  # The simulator starts on this.
        _wait(listener, nodes, score)
        _follow(listener, nodes, score, len(run.readings))
        print(score.summary(run.truth, len(run.readings), scenario.unit), flush=True)
        if loops:
            score.close()
            nodes["viewer"].send_signal(signal.SIGINT)
            status = nodes["viewer"].wait()
            print("The run repeats on the page until Ctrl-C.", flush=True)
            return nodes["web"].wait() or status
        nodes["tracker"].send_signal(signal.SIGINT)
        nodes["viewer"].send_signal(signal.SIGINT)
        return nodes["viewer"].wait()  # A GIF takes a while to draw.


def _port() -> dict[str, int]:
    """The page's usual port or, if another page has that, any free one. The page logs its address."""
    usual = next(declaration.default for declaration in WEB if declaration.name == "web.port")
    try:
        socket.create_server(("127.0.0.1", usual)).close()
    except OSError:
        return {"web.port": 0}
    return {}


def _connections(listener: Listener) -> list[DiagnosticStatus]:
    """Fills once the tracker says that it has found the simulator, the viewer and this listener.

    Each pair of processes finds each other in its own time, up to seconds apart, and what is sent before is lost.
    """

    def note(message: DiagnosticArray) -> None:
        for status in message.status:
            counts = {e.key: e.value for e in status.values if e.key.startswith((PUBLISHERS_ON, SUBSCRIBERS_ON))}
            counts.pop(f"{SUBSCRIBERS_ON}/kviff_tracker/markers", None)  # Only RViz listens to them.
            if counts and "0" not in counts.values():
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


def _follow(listener: Listener, nodes: Nodes, score: Score, frames: int) -> None:
    """Listen until the run is over, or the user closes the window."""
    with tqdm(total=frames, unit="frame", leave=False, disable=None) as bar:
        while not listener.spin_until(lambda: _over(nodes) or score.ended, 0.2):
            bar.update(len(score) - bar.n)
    listener.spin_until(lambda: len(score) >= frames or nodes["viewer"].poll() is not None, _END_TIMEOUT)
