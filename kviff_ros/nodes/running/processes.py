"""Nodes as child processes that stay on this host, in a ROS domain of their own."""

import os
import random
import signal
import socket
import subprocess
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from kviff_ros.core.errors import InputError
from kviff_ros.nodes.main import PARENT_VARIABLE

_WAYS_OUT = (
    "ROS_STATIC_PEERS",
    "ROS_DISCOVERY_SERVER",
    "FASTRTPS_DEFAULT_PROFILES_FILE",
    "FASTDDS_DEFAULT_PROFILES_FILE",
    "CYCLONEDDS_URI",
)
_STOP_TIMEOUT = 60.0  # The viewer may be drawing a GIF. A second Ctrl-C cuts the wait short.


@contextmanager
def private_domain() -> Iterator[None]:
    """Set the environment so that ROS, here and in child processes, sees only this host and an unused domain."""
    before = dict(os.environ)
    with _reserved_domain() as domain:
        for name in _WAYS_OUT:
            os.environ.pop(name, None)
        os.environ.update(ROS_DOMAIN_ID=str(domain), ROS_AUTOMATIC_DISCOVERY_RANGE="LOCALHOST")
        if os.environ.get("ROS_DISTRO") == "humble":  # It has no discovery range; later ones warn of this variable.
            os.environ["ROS_LOCALHOST_ONLY"] = "1"
        try:
            yield
        finally:
            os.environ.clear()
            os.environ.update(before)


def ros_arguments(parameters: Mapping[str, Any], *others: str) -> list[str]:
    """A node's command line: `others`, such as a parameter file, and then the parameters, which win over it."""
    return ["--ros-args", *others, *(word for name, value in parameters.items() for word in ("-p", f"{name}:={value}"))]


@contextmanager
def node_process(name: str, arguments: Sequence[str], **options: Any) -> Iterator["subprocess.Popen[Any]"]:
    """Run kviff_<name> under this Python, wherever its executables were installed, and stop it at the end.

    On Linux it is killed if the calling thread ends first.
    """
    options["env"] = {**options.get("env", os.environ), PARENT_VARIABLE: str(os.getpid())}
    program = f"from kviff_ros.nodes.main import {name}; raise SystemExit({name}())"
    with subprocess.Popen([sys.executable, "-c", program, *arguments], stdin=subprocess.DEVNULL, **options) as process:
        try:
            yield process
        finally:
            process.send_signal(signal.SIGINT)
            try:
                process.wait(_STOP_TIMEOUT)
            except subprocess.TimeoutExpired:
                pass
            finally:
                process.kill()


@contextmanager
def _reserved_domain() -> Iterator[int]:
    """DDS gives domain d the UDP ports from 7400 + 250 d. Its first node takes the 11th; we hold the last."""
    for domain in random.SystemRandom().sample(range(1, 101), 100):
        with socket.socket(type=socket.SOCK_DGRAM) as held:
            try:
                held.bind(("127.0.0.1", 7400 + 250 * domain + 249))
                with socket.socket(type=socket.SOCK_DGRAM) as first_node:
                    first_node.bind(("127.0.0.1", 7400 + 250 * domain + 10))
            except OSError:
                continue
            yield domain
            return
    raise InputError("every ROS domain from 1 to 100 is in use on this host")
