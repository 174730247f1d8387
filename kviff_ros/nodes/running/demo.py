"""The nodes of `kviff demo`, and one more that listens and keeps the score."""

import signal
import socket
import subprocess
import tempfile
from collections.abc import Sized
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus
from tqdm import tqdm

from kviff_ros.core.errors import InputError
from kviff_ros.nodes.running.demo_score import Score
from kviff_ros.nodes.running.listener import Listener
from kviff_ros.nodes.running.processes import node_process, private_domain, ros_arguments
from kviff_ros.nodes.sources.scenario_file import rate_of, write_scenario_file
from kviff_ros.nodes.tracker.diagnostics import PUBLISHERS_ON, SUBSCRIBERS_ON
from kviff_ros.nodes.viewer.node import check_picture_path
from kviff_ros.parameters.bridge_declarations import WEB

_START_TIMEOUT = 180.0  # Seconds. The first start compiles the kernels, which is slow on a small computer.
_END_TIMEOUT = 3.0

Nodes = dict[str, "subprocess.Popen[Any]"]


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
