"""A real Mosquitto and a real Chromium on loopback, and a tracker's topics written by hand."""

import json
import os
import re
import shutil
import signal
import socket
import subprocess
import threading
import time
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from kviff_ros.core.estimate import TargetTable

ROOT = Path(__file__).resolve().parent.parent
TIMEOUT = 90.0  # Reached only by a test that fails.
_PATH = [os.environ["PATH"], "/usr/sbin", "/usr/local/sbin", *map(str, (ROOT / ".venv/programs").glob("*bin"))]
_NO_BACKGROUND_NETWORK = (
    *("--disable-gpu", "--disable-quic", "--no-first-run"),
    *("--disable-background-networking", "--disable-component-update", "--disable-sync"),
)


def program(*names):
    for name in names:
        if path := shutil.which(name, path=os.pathsep.join(_PATH)):
            return path
    pytest.skip(f"{names[0]} is not installed; test/install_programs.sh sets it up, or says how to")


def until(condition):
    deadline = time.monotonic() + TIMEOUT
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.03)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def nodes_of(pid):
    """The ids of a command's nodes, by their names."""
    nodes = {}
    for child in Path(f"/proc/{pid}/task/{pid}/children").read_text().split():
        with suppress(OSError):
            if found := re.search(r"nodes.main import (\w+)", Path(f"/proc/{child}/cmdline").read_text()):
                nodes[found[1]] = int(child)
    return nodes


class Broker(ExitStack):
    """Mosquitto on a port of its own, with further lines for its configuration."""

    def __init__(self, folder, *lines):
        super().__init__()
        pytest.importorskip("paho.mqtt.enums", reason='paho-mqtt 2 comes with pip install ".[mqtt]"')
        self.port, self._process, self._log = free_port(), None, folder / "mosquitto.log"
        self._command = [program("mosquitto"), "-c", folder / "mosquitto.conf"]
        # Started as root, it would change to a user that cannot read the test's folder.
        settings = ["user root"] * (os.geteuid() == 0) + [f"listener {self.port} 127.0.0.1", "log_dest stderr"]
        self._command[2].write_text("\n".join([*settings, *(lines or ["allow_anonymous true"]), ""]))
        self.callback(self.stop)

    def start(self):
        with self._log.open("w") as log:
            self._process = subprocess.Popen(self._command, stderr=log)
        until(lambda: " running" in self._log.read_text() or self._process.poll() is not None)
        assert self._process.poll() is None, self._log.read_text()
        return self

    def stop(self):
        if self._process:
            self._process.send_signal(signal.SIGINT)
            self._process.wait(TIMEOUT)

    def client(self, topic="kviff/#", prepare=lambda client: None):
        client = Client(self.port, topic, prepare)
        self.callback(client.paho.disconnect)
        return client


class Client:
    """The receivers, and whoever reads the results."""

    def __init__(self, port, topic, prepare):
        from paho.mqtt.client import CallbackAPIVersion
        from paho.mqtt.client import Client as Paho

        self.paho, self.messages, subscribed = Paho(CallbackAPIVersion.VERSION2), [], threading.Event()
        self.paho.on_connect = lambda *_: self.paho.subscribe(topic)
        self.paho.on_subscribe = lambda *_: subscribed.set()
        self.paho.on_message = lambda _client, _data, message: self.messages.append(message)
        prepare(self.paho)
        self.paho.connect("127.0.0.1", port)
        self.paho.loop_start()
        assert subscribed.wait(TIMEOUT)

    def publish(self, topic, payload, retain=False):
        """Returns once the broker has the message."""
        payload = payload if isinstance(payload, str | bytes) else json.dumps(payload)
        self.paho.publish(topic, payload, qos=1, retain=retain).wait_for_publish(TIMEOUT)

    def hear(self, tag, receiver, rssi, **options):
        """As an ESPresense receiver reports."""
        self.publish(f"espresense/devices/{tag}/{receiver}", espresense(tag, rssi), **options)

    def on(self, topic):
        return [message.payload.decode() for message in self.messages if message.topic == topic]

    def estimates(self, level):
        return [json.loads(payload) for payload in self.on(f"kviff/targets/{level}")]


def espresense(tag, rssi):
    rest = '"rssi@1m":-59,"rxAdj":0,"rssiVar":3.25,"distance":4.10,"var":0.31,"int":402'
    return f'{{"mac":"e78f135624ce","id":{json.dumps(tag)},"rssi":{rssi:.2f},{rest}}}'


@contextmanager
def chromium():
    playwright = pytest.importorskip("playwright.sync_api", reason='it comes with pip install ".[test]"')
    path = program("chromium", "chromium-browser", "google-chrome")
    with playwright.sync_playwright() as driver:
        options = {"args": _NO_BACKGROUND_NETWORK, "chromium_sandbox": os.geteuid() != 0}  # Root cannot have one.
        with driver.chromium.launch(executable_path=path, **options) as browser:
            yield browser


def table(names, positions, time=100.0, covariance=((0.25, 0.0), (0.0, 0.25)), ids=None, rooms=None, **columns):
    count = len(positions)
    means = np.column_stack([np.reshape(positions, (count, 2)), np.zeros((count, 2)), np.ones(count)])
    covariances = np.zeros((count, 4, 4))
    covariances[:, :2, :2] = covariance
    made = replace(TargetTable.of(range(count) if ids is None else ids, means, covariances, time, names), **columns)
    return replace(made, rooms=rooms, room_probabilities=np.full(count, 0.75)) if rooms else made


class TrackerTopics:
    """Publishes what a tracker of this name would."""

    def __init__(self, graph, name="kviff_tracker"):
        from sensor_msgs.msg import PointCloud2

        self.graph, self.name = graph, name
        self._targets = graph.publisher(PointCloud2, f"{name}/targets")

    def targets(self, *arguments, **options):
        from ros_support import stamp
        from std_msgs.msg import Header

        from kviff_ros.nodes.common.messages import encode_targets

        made = table(*arguments, **options)
        self._targets.publish(encode_targets(Header(stamp=stamp(max(made.times, default=0.0))), made, 0.0))
