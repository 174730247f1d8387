"""kviff live as a user runs it: the manual's walk-through, with real Bluetooth walks played into Mosquitto."""

import csv
import json
import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

import numpy as np
import pytest
from live_support import ROOT, TIMEOUT, Broker, espresense, free_port, listens, nodes_of, until
from recording_support import DATA, needs_recordings

from kviff_ros.cli.main import main

BLE = DATA / "ble"
SPEED = 8  # The beacon was carried at about 0.35 m/s, so this is a jog.


@pytest.fixture
def broker(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
    for name in ("ROS_DOMAIN_ID", "KVIFF_MQTT_PASSWORD"):
        monkeypatch.delenv(name, raising=False)
    with Broker(tmp_path).start() as broker:
        yield broker


def walk_through(broker):
    section = (ROOT / "docs/live.md").read_text("utf-8").split("\n## ")[1]
    lines = re.findall(r"^kviff (.*)", section.replace("broker.local", f"127.0.0.1:{broker.port}"), re.M)
    return [shlex.split(line) for line in lines]


@contextmanager
def running(arguments, log):
    """Gives a function that reads the page's addresses, and ends with Ctrl-C as a terminal sends it: to all."""
    command = [sys.executable, "-m", "kviff_ros.cli.main", *arguments, "--set", "web.port=0"]
    command += ["--set", "max_delay=1000"]  # A busy machine may hold the tracker up.
    with log.open("w") as output, subprocess.Popen(command, stdout=output, stderr=output, start_new_session=True) as p:
        try:
            until(lambda: p.poll() is not None or {"page is at", "connected to"} == said(log))
            assert p.poll() is None, log.read_text()
            url, opener = re.search(r"http://\S+", log.read_text())[0], build_opener(ProxyHandler({}))
            yield lambda path: json.load(opener.open(url + path))
        finally:
            if p.poll() is None:
                os.killpg(p.pid, signal.SIGINT)
        assert p.wait(TIMEOUT) == 0, log.read_text()
    assert "Traceback" not in log.read_text()


def said(log):
    return set(re.findall("page is at|connected to", log.read_text()))


def play(client, folder, seconds, tags):
    """Returns each reading's time of sending, sensor and value."""
    with (folder / "readings.csv").open() as file:
        rows = sorted((float(row["time"]), row["sensor"], float(row["value"])) for row in csv.DictReader(file))
    steps = np.diff([row[0] for row in rows], prepend=rows[0][0]).clip(max=2.0)  # Pauses between walks are cut.
    start, played = time.time(), []
    for (stamp, sensor, value), due in zip(rows, steps.cumsum(), strict=True):
        if due > seconds:
            break
        time.sleep(max(start + due / SPEED - time.time(), 0))
        played.append((time.time(), stamp, sensor, value))
        for tag in tags:
            client.paho.publish(f"espresense/devices/{tag}/{sensor}", espresense(tag, value))
    client.publish("end", "")
    return played


def wait_for_the_tracker(client, page):
    """Readings that come before the nodes have found each other reach only the recording."""
    until(lambda: client.on("kviff/status")[-1:] == ["online"])
    until(lambda: page("state.json")["nodes"][0]["found"])


@needs_recordings
def test_the_walk_through(broker, tmp_path):
    for name in ("sensors.csv", "floor.yaml", "floor.pgm"):
        shutil.copy(BLE / name, tmp_path)
    (first, calibrate, for_good), client = walk_through(broker), broker.client()

    with running(first, tmp_path / "first.log") as page:
        wait_for_the_tracker(client, page)
        played = play(client, BLE / "calibration", 100, ["keys"])
        until(lambda: client.estimates("keys") and page("state.json")["targets"]["name"] == ["keys"])
        client.hear("keys", "000000000101", -77)  # Ctrl-C follows at once.
    with open("heard.csv") as file:
        heard = [(row["sensor"], float(row["value"])) for row in csv.DictReader(file) if row["tag"] == "keys"]
    assert heard == [*(row[2:] for row in played), ("000000000101", -77.0)]

    assert main(calibrate) == 0
    client.messages.clear()

    with running(for_good, log := tmp_path / "for_good.log") as page:
        wait_for_the_tracker(client, page)
        sent, stamps, *_ = zip(*play(client, BLE / "straight_02", 60, ["keys", "guest"]), strict=True)
        until(lambda: client.estimates("keys") and client.estimates("keys")[-1]["time"] > sent[-1] - 0.5)
        until(lambda: page("site.json")["floor"])
        until(lambda: page("state.json")["targets"]["name"] == ["keys"])
    assert not client.estimates("guest")
    assert "guest" not in log.read_text()
    until(lambda: client.on("kviff/status")[-1] == "offline")

    truth = np.loadtxt(BLE / "straight_02/truth.csv", delimiter=",", skiprows=1, usecols=(0, 2, 3))
    times, x, y = np.transpose([(found["time"], found["x"], found["y"]) for found in client.estimates("keys")])
    true_x, true_y = (np.interp(np.interp(times, sent, stamps), truth[:, 0], truth[:, axis]) for axis in (1, 2))
    assert np.median(np.hypot(x - true_x, y - true_y)) < 3.5  # The middle of the room is 6 m off.


def has_ended(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] == "Z"
    except OSError:
        return True


def test_it_outlives_its_nodes_and_they_do_not_outlive_it(broker, tmp_path):
    (tmp_path / "sensors.csv").write_text("id,x,y\na,0,0\nb,5,0\nc,0,5\n")
    client, port = broker.client(), free_port()
    command = [sys.executable, "-m", "kviff_ros.cli.main", "live", "--sensors", "sensors.csv", "--state", "state"]
    command += ["--mqtt", f"127.0.0.1:{broker.port}", "--web", "--set", f"web.port={port}", "--set", "max_delay=1000"]

    def until_tracked():
        def answered():
            for sensor, level in zip("abc", (-60, -70, -72), strict=True):
                client.hear("keys", sensor, level + time.time() % 1)
            return any(estimate["time"] > since for estimate in client.estimates("keys"))

        since = time.time()
        until(lambda: answered() and listens(port) and client.on("kviff/status")[-1] == "online")

    with ExitStack() as stack:
        process = stack.enter_context(subprocess.Popen(command))
        stack.callback(process.kill)
        until_tracked()
        until((tmp_path / "state/kviff_tracker.npz").exists)
        for victims in (["web"], ["mqtt", "tracker"]):
            before = nodes_of(process.pid)
            for name in victims:
                os.kill(before[name], signal.SIGKILL)
                until(lambda pid=before[name]: has_ended(pid))
            until_tracked()
            after = nodes_of(process.pid)
            assert sorted(name for name in before if before[name] != after[name]) == victims
        os.kill(after["web"], signal.SIGSTOP)
        process.kill()
        until(lambda: all(map(has_ended, after.values())))
    until(lambda: client.on("kviff/status")[-1] == "offline")
    assert all(estimate["present"] for estimate in client.estimates("keys"))
    assert [path.name for path in (tmp_path / "state").glob("*.2*")] == []


@pytest.mark.parametrize(("node", "message"), [("mqtt", "cannot record to"), ("web", "choose another web.port")])
def test_a_node_that_cannot_start_ends_the_command_and_the_others(broker, tmp_path, capfd, node, message):
    (tmp_path / "sensors.csv").write_text(layout := "id,x,y\na,0,0\nb,5,0\nc,0,5\n")
    mistake = ["--record", "sensors.csv"] if node == "mqtt" else ["--web", "--set", f"web.port={broker.port}"]
    assert main(["live", "--sensors", "sensors.csv", "--mqtt", f"127.0.0.1:{broker.port}", *mistake]) == 2
    said = capfd.readouterr().err
    assert message in said
    assert f"kviff_{node} ended with status 2" in said
    assert "Traceback" not in said
    assert (tmp_path / "sensors.csv").read_text() == layout
