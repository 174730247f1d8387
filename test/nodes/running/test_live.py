"""What kviff live and live.launch.py give each node."""

import argparse
import itertools
import re
import shutil
import signal
import subprocess
import sys

import pytest
from live_support import ROOT, TIMEOUT, Broker

from kviff_ros.cli.commands import live
from kviff_ros.core.errors import InputError
from kviff_ros.core.faults import Faults
from kviff_ros.io.formats.parameter_file import read_parameter_values
from kviff_ros.nodes.running.live import broker_values, write_node_files
from kviff_ros.parameters.bridge_declarations import MQTT, WEB


@pytest.fixture
def values_for(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "home"))
    (tmp_path / "site").mkdir()
    (tmp_path / "site/sensors.csv").write_text("id,x,y\n007,0,0\non,5,0\n")

    def values(text, changes, **options):
        (params := tmp_path / "site/params.yaml").write_text(text)
        files = write_node_files(tmp_path, params if text else None, changes, Faults(), **options)
        return {name: read_parameter_values(path, extra=(*MQTT, *WEB)) for name, path in files.items()}

    return values


@pytest.mark.parametrize(
    ("address", "expected"),
    [
        ("broker.local", {"host": "broker.local"}),
        ("127.0.0.1:1884", {"host": "127.0.0.1", "port": 1884}),
        ("::1", {"host": "::1"}),
        ("me@[::1]:1884", {"host": "::1", "port": 1884, "username": "me"}),
        ("mqtts://a%40b@host/", {"host": "host", "username": "a@b", "tls": True}),
    ],
)
def test_a_broker_may_be_written_in_the_usual_ways(address, expected):
    assert broker_values(address) == {f"mqtt.{name}": value for name, value in expected.items()}


@pytest.mark.parametrize("address", ["", "host:0", "host:65536", "host:x", "ws://host", "host/topic", "[::1"])
def test_other_ways_are_refused(address):
    with pytest.raises(InputError, match="give the broker as"):
        broker_values(address)


@pytest.mark.parametrize("address", ["me:hunter2@host", "mqtts://me:hunter2@host:1", "me:a/@hunter2@host"])
def test_a_password_on_the_command_line_is_refused_and_not_repeated(address):
    with pytest.raises(InputError, match="KVIFF_MQTT_PASSWORD") as raised:
        broker_values(address)
    assert "hunter2" not in str(raised.value)


def test_a_sensors_file_is_enough(values_for, tmp_path):
    values = values_for("", {"sensors.file": "site/sensors.csv", "targets.tags": ["no", "1e3"], "mqtt.record": "a.csv"})
    for node in values.values():
        assert (node["sensors.ids"], node["sensors.scale"], node["targets.tags"]) == (
            ("007", "on"),
            "db",
            ("no", "1e3"),
        )
    assert values["mqtt"]["mqtt.record"] == str(tmp_path / "a.csv")
    assert not any(name.startswith(("signal.", "mqtt.")) for name in values["tracker"])


def test_one_file_serves_all_three_and_the_command_line_wins(values_for, tmp_path):
    text = """
/**:
  ros__parameters: {sensors.file: sensors.csv, signal.exponent: 1.0, web.port: 1, mqtt.password_file: secret}
hall/kviff_mqtt:
  ros__parameters: {mqtt.host: hall.local, mqtt.port: 2}
"""
    values = values_for(text, {"mqtt.port": "3"}, namespace="hall")
    assert [values["mqtt"][f"mqtt.{name}"] for name in ("host", "port")] == ["hall.local", 3]
    assert values["mqtt"]["mqtt.password_file"] == str(tmp_path / "site/secret")
    assert (values["web"]["web.port"], values["tracker"]["signal.exponent"]) == (1, 1.0)


def test_the_state_is_kept_in_the_users_folder_unless_another_is_given(values_for, tmp_path):
    def folders(text, changes):
        values = values_for(text, {"sensors.file": "site/sensors.csv"} | changes)
        return {values[name].get("state_folder") for name in ("mqtt", "tracker")}

    in_file = "/**:\n  ros__parameters: {state_folder: kept}\n"
    assert folders("", {}) == {str(tmp_path / "home/kviff")}
    assert folders(in_file, {}) == {str(tmp_path / "site/kept")}
    assert folders(in_file, {"state_folder": "here"}) == {str(tmp_path / "here")}
    assert folders(in_file, {"state_folder": ""}) == {""}


def test_systemd_accepts_the_unit_and_kviff_its_command(tmp_path):
    if not shutil.which("systemd-analyze"):
        pytest.skip("systemd is not installed")
    text = (ROOT / "systemd/kviff.service").read_text("utf-8")
    (unit := tmp_path / "kviff.service").write_text(text.replace("/opt/kviff/bin/kviff", sys.executable))
    verified = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True)
    assert (verified.returncode, "kviff" in verified.stderr) == (0, False), verified.stderr
    live.add_arguments(parser := argparse.ArgumentParser())
    assert parser.parse_args(re.search("ExecStart=.* live (.*)", text)[1].split()).state == "${STATE_DIRECTORY}"


def test_the_manuals_dialect_is_read(values_for):
    text = re.search(r"```yaml\n(.*?)```", (ROOT / "docs/live.md").read_text("utf-8"), re.S)[1]
    values = values_for(text, {"sensors.file": "site/sensors.csv"})
    assert (values["mqtt"]["mqtt.topic"], values["tracker"]["sensors.scale"]) == ("farm/up/#", "db")


@pytest.mark.parametrize(
    ("changes", "message"),
    [({}, "give a sensors file"), ({"mqtt.password": "x"}, "nearest name is mqtt.password_file")],
)
def test_mistakes_are_named_before_anything_starts(values_for, changes, message):
    with pytest.raises(InputError, match=message):
        values_for("", changes)


LAUNCH = """
import sys
from launch import LaunchDescription, LaunchService
from launch.actions import IncludeLaunchDescription
service = LaunchService(noninteractive=True)
included = IncludeLaunchDescription(sys.argv[1], launch_arguments=[word.split(":=") for word in sys.argv[2:]])
service.include_launch_description(LaunchDescription([included]))
sys.exit(service.run())
"""


def test_the_launch_file_leads_from_the_broker_and_back(graph, tmp_path):
    pytest.importorskip("launch_ros", reason="launch_ros comes with a ROS 2 installation, and is not on PyPI")
    (tmp_path / "sensors.csv").write_text("id,x,y\na,0,0\nb,5,0\nc,0,5\n")
    (tmp_path / "params.yaml").write_text("/**:\n  ros__parameters: {web.port: 0}\n")
    client = (broker := graph.enter_context(Broker(tmp_path).start())).client()
    arguments = ["sensors:=sensors.csv", "params_file:=params.yaml", f"mqtt:=127.0.0.1:{broker.port}", "web:=true"]
    arguments += ["record:=heard.csv", "namespace:=hall", "state:=state"]
    command = [sys.executable, "-c", LAUNCH, ROOT / "launch/live.launch.py", *arguments]
    process = graph.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE, text=True, cwd=tmp_path))
    graph.callback(process.send_signal, signal.SIGINT)
    readings = itertools.cycle(zip("abcabc", (-60, -70, -72, -62, -73, -70), strict=True))
    graph.until(lambda: client.hear("keys", *next(readings)) or client.estimates("keys"))
    graph.until(lambda: graph.node.count_subscribers("/hall/kviff_tracker/targets") == 2)
    process.send_signal(signal.SIGINT)
    assert process.communicate(timeout=TIMEOUT)[0].count("finished cleanly") == 3
    assert ",a,keys,-60.0\n" in (tmp_path / "heard.csv").read_text()
