"""kviff_mqtt between a real Mosquitto and real DDS."""

import json
import re
import threading
import time

import jinja2
import numpy as np
import pytest
from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus
from live_support import TrackerTopics, espresense
from ros_support import TagRig

from kviff_ros.core.errors import InputError
from kviff_ros.nodes.bridges import estimates, home_assistant
from kviff_ros.nodes.bridges import node as bridge_node


def test_readings_become_clouds_and_the_rest_is_counted(broker, start_bridge):
    client = broker.start().client()
    client.hear("keys", "hall", -11, retain=True)
    bridge, before = start_bridge(broker, {"global_frame_id": "site"}).connected(), time.time()
    client.publish("espresense/devices/keys/hall/battery", {"rssi": -12})
    client.publish("espresense/devices/keys/hall", "{")
    client.publish("espresense/devices/keys/hall", " " * 2_000_000 + espresense("keys", -13))
    client.hear("keys", "hall", -70.5)
    client.hear("irk:0a1b", "007", -81, retain=True)  # It is new, although the broker will keep it.
    assert bridge.readings(2) == [("hall", "keys", -70.5), ("007", "irk:0a1b", -81.0)]
    header = bridge.clouds[0].header
    assert header.frame_id == "site"
    assert before <= header.stamp.sec + header.stamp.nanosec / 1e9 <= time.time()
    values = bridge.status(lambda values: values["readings"] == "2")
    assert [values[kind] for kind in ("retained messages", "malformed payload", "oversized payload")] == ["1"] * 3
    assert values["last malformed payload"] == "a message from 'hall' is not JSON"


def test_a_burst_is_batched_and_all_that_the_broker_took_is_recorded_at_the_end(broker, start_bridge, tmp_path):
    client, path = broker.start().client(), tmp_path / "heard.csv"
    bridge = start_bridge(broker, {"mqtt.record": path, "targets.tags": ["t*"]}).connected()
    for number in range(899):
        client.paho.publish(f"espresense/devices/t{number}/hall", espresense("t", -60))
    client.hear("stranger", "hall", -60)
    bridge.node.finish()
    expected = [("hall", f"t{number}", -60.0) for number in range(899)]
    assert [tuple(line.split(",")[1:]) for line in path.read_text().splitlines()[1:]] == [
        (sensor, tag, "-60.0") for sensor, tag, _ in expected
    ]
    assert bridge.readings(899) == expected
    assert len(bridge.clouds) < 100


def test_estimates_go_back_once_each_and_a_tag_that_has_gone_says_so(graph, broker, start_bridge):
    client = broker.start().client()
    bridge, tracker = start_bridge(broker).connected(), TrackerTopics(graph)
    tracker.targets(["keys", "cat"], [(1, 2), (3, 4)], covariance=((4, 0), (0, 1)), rooms=["hall", None])
    graph.until(lambda: client.estimates("cat"))
    tracker.targets(["keys", "cat"], [(1, 2), (5, 6)], time=[100.0, 101.0])
    graph.until(lambda: len(client.estimates("cat")) == 2)
    assert client.estimates("keys") == [
        {"tag": "keys", "present": True, "time": 100.0, "x": 1.0, "y": 2.0, "radius": pytest.approx(4.8955, abs=1e-4)}
        | {"var_x": 4.0, "cov_xy": 0.0, "var_y": 1.0, "vx": 0.0, "vy": 0.0, "room": "hall", "room_probability": 0.75}
        | {"inside": 1.0}
    ]
    tracker.targets([], [])
    graph.until(lambda: len(client.estimates("cat")) == 3)
    assert [(e["present"], e["x"]) for e in client.estimates("cat")] == [(True, 3.0), (True, 5.0), (False, 5.0)]
    assert client.on("kviff/status")[-1] == "online"
    bridge.node.finish()
    late = broker.client()
    late.publish("kviff/end", "")
    graph.until(lambda: late.on("kviff/end"))
    assert [(m.topic, m.payload) for m in late.messages] == [("kviff/status", b"offline"), ("kviff/end", b"")]


def test_summed_targets_go_by_number_and_a_site_in_degrees_gets_degrees(graph, broker, start_bridge, tmp_path):
    (sensors := tmp_path / "sensors.csv").write_text("id,lat,lon\na,-0.001,10\nb,0,10\nc,0.001,10\n")
    client = broker.start().client()
    start_bridge(broker, {"sensors.file": sensors}).connected()
    TrackerTopics(graph).targets(None, [(111.3195, 0)], ids=[3])  # A thousandth of a degree along the equator.
    graph.until(lambda: client.estimates(3))
    assert [client.estimates(3)[0][key] for key in ("lat", "lon")] == pytest.approx([0, 10.001], abs=1e-8)


def test_no_tag_reaches_another_topic_or_ends_the_connection(graph, broker, start_bridge):
    levels = {"a/b": "a%2Fb", "a%2Fb": "a%252Fb", "+": "%2B", "#": "%23", "../status": "..%2Fstatus"}
    levels |= {"x\x01\uffff": "x%01%EF%BF%BF", "irk:Küche 1": "irk:Küche 1"}
    client = broker.start().client("#")
    bridge = start_bridge(broker, {"mqtt.preset": "custom", "mqtt.topic": "kviff/targets/{sensor}"}).connected()
    TrackerTopics(graph).targets(list(levels), [(0, 0)] * len(levels))
    graph.until(lambda: all(map(client.estimates, levels.values())))
    assert {json.loads(m.payload)["tag"]: m.topic for m in client.messages if m.topic != "kviff/status"} == {
        tag: f"kviff/targets/{level}" for tag, level in levels.items()
    }
    values = bridge.status(lambda values: values["estimates"] == str(len(levels)))
    assert (values["connections"], values["messages"]) == ("1", "0")  # Nor does it read what it has sent itself.


def test_a_broker_may_start_late_and_restart(graph, broker, start_bridge):
    bridge, tracker = start_bridge(broker), TrackerTopics(graph)
    bridge.status(lambda values: values["message"] == f"cannot connect to 127.0.0.1:{broker.port} (Connection refused)")
    client = broker.start().client()
    bridge.connected()
    client.hear("keys", "hall", -70)
    tracker.targets(["keys", "cat"], [(1, 2), (3, 4)])
    graph.until(lambda: client.estimates("cat"))
    broker.stop()
    bridge.status(lambda values: values["connected"] == "false")
    tracker.targets(["keys"], [(1, 2)])
    client = broker.start().client()
    bridge.connected(2)
    client.hear("keys", "hall", -71)
    assert bridge.readings(2) == [("hall", "keys", -70.0), ("hall", "keys", -71.0)]
    graph.until(lambda: client.estimates("cat") and client.estimates("keys"))
    assert [client.estimates(tag)[-1]["present"] for tag in ("keys", "cat")] == [True, False]


def test_shards_are_joined_and_the_tags_of_one_that_has_stopped_go(graph, broker, start_bridge):
    client = broker.start().client()
    start_bridge(broker, {"tracker": ["a", "b"], "targets.timeout": 0.3}).connected()
    for name in "ab":
        TrackerTopics(graph, name).targets([f"of-{name}"], [(1, 2)])
    graph.until(lambda: len(client.estimates("of-a")) == len(client.estimates("of-b")) == 2)
    assert [estimate["present"] for estimate in client.estimates("of-b")] == [True, False]


def test_a_bridge_that_cannot_keep_up_says_so(broker, start_bridge, monkeypatch):
    go = threading.Event()
    monkeypatch.setattr(bridge_node.MqttNode, "seconds", lambda _: go.wait() and time.time())
    client, bridge = broker.start().client(), start_bridge(broker)
    try:
        assert "overloaded" not in bridge.status(lambda values: values["connected"] == "true")
        for _ in range(300):
            client.paho.publish("espresense/devices/keys/hall", espresense("keys", -60))
        bridge.status(lambda values: values["message"].startswith("overloaded: "))
    finally:
        go.set()
    assert len(bridge.readings(300)) == 300


def test_silence_is_explained(broker, start_bridge, monkeypatch):
    monkeypatch.setattr(bridge_node, "QUIET", 0.0)
    client, bridge = broker.start().client(), start_bridge(broker, {"targets.tags": ["keys"]})
    bridge.status(lambda values: "nothing comes on espresense/devices/+/+" in values["message"])
    client.hear("stranger", "hall", -60)
    values = bridge.status(lambda values: "targets.tags does not list them" in values["message"])
    assert "stranger" not in f"{values} {bridge.said()}"


def retained_status(graph, broker):
    late = broker.client("kviff/status")
    graph.until(lambda: late.messages)
    return late.on("kviff/status")[0]


def test_a_stray_offline_is_corrected(graph, broker, start_bridge, monkeypatch):
    monkeypatch.setattr(bridge_node, "HUNG", 1000.0)
    client = broker.start().client()
    start_bridge(broker).connected()
    TrackerTopics(graph).targets([], [])
    graph.until(lambda: client.on("kviff/status")[-1:] == ["online"])

    def will(paho):
        paho.will_set("kviff/status", "offline", retain=True)

    def drop_a_link():
        old = broker.client(prepare=will).paho
        old.loop_stop()
        old.socket().close()

    def end_a_second_bridge():
        # Both bridges' diagnostics have one name, so only the broker shows that this one has connected.
        second = start_bridge(broker, {"tracker": ["none"]})
        graph.until(lambda: "offline" in client.on("kviff/status"))
        second.node.finish()

    for mishap in (drop_a_link, end_a_second_bridge):
        client.messages.clear()
        mishap()
        graph.until(lambda: "offline" in (said := client.on("kviff/status")) and said[-1] == "online")


def test_a_tracker_that_hangs_or_fails_is_offline(graph, broker, start_bridge, monkeypatch):
    client = broker.start().client()
    start_bridge(broker).connected()
    tracker, reports = TrackerTopics(graph), graph.publisher(DiagnosticArray, "/diagnostics")

    def until_status(expected, level=None):
        status = DiagnosticStatus(name=f"{graph.name(tracker.name)[1:]}: tracking", level=level or DiagnosticStatus.OK)
        reports.publish(DiagnosticArray(status=[status] if level else []))
        graph.until(lambda: client.on("kviff/status")[-1:] == [expected])

    until_status("online", DiagnosticStatus.WARN)
    until_status("offline", DiagnosticStatus.ERROR)
    until_status("online", DiagnosticStatus.OK)
    monkeypatch.setattr(bridge_node, "HUNG", 0.2)
    until_status("offline")


def test_a_tracker_whose_updates_fail_stays_offline_until_one_succeeds(graph, broker, start_bridge, monkeypatch):
    monkeypatch.setattr(bridge_node.diagnostics, "_RECENT", 0.0)
    client, rig = broker.start().client(), TagRig(graph)
    start_bridge(broker).connected()
    graph.until(lambda: client.on("kviff/status")[-1:] == ["online"])
    with monkeypatch.context() as patch:
        patch.setattr(rig.node._session.tracker, "feed", lambda _: 1 / 0)
        client.hear("keys", "s0", -60)
        graph.until(lambda: client.on("kviff/status")[-1] == "offline")
        assert rig.diagnosed()["level"] == DiagnosticStatus.ERROR
    client.hear("keys", "s0", -60)
    graph.until(lambda: client.on("kviff/status")[-1] == "online")


def test_a_listed_tag_that_is_away_says_so_and_no_other_does(graph, broker, start_bridge, monkeypatch, tmp_path):
    monkeypatch.setattr(estimates, "FIRST_WAIT", 0.2)
    monkeypatch.setattr(bridge_node, "HUNG", 1000.0)
    client, site = broker.start().client(), {"targets.tags": ["keys", "cat"], "state_folder": tmp_path / "state"}
    bridge, tracker = start_bridge(broker, site).connected(), TrackerTopics(graph)
    client.hear("keys", "hall", -70)
    bridge.readings(1)
    tracker.targets(["keys"], [(1, 2)])
    graph.until(lambda: client.estimates("cat") and client.estimates("keys"))
    assert client.estimates("cat") == [dict.fromkeys(client.estimates("keys")[0]) | {"tag": "cat", "present": False}]

    tracker.targets(["cat"], [(1, 2)])  # A tracker that has started afresh, and has not heard the keys yet.
    graph.until(lambda: client.estimates("cat")[-1]["present"])
    bridge.node.finish()
    start_bridge(broker, site).connected()
    graph.until(lambda: tracker.targets([], []) or not client.estimates("cat")[-1]["present"])
    client.publish("kviff/end", "")
    graph.until(lambda: client.on("kviff/end"))
    assert all(estimate["present"] for estimate in client.estimates("keys"))


def test_time_without_a_broker_makes_no_tag_leave(graph, broker, start_bridge, monkeypatch):
    monkeypatch.setattr(bridge_node, "HUNG", 1000.0)
    client = broker.start().client()
    bridge, tracker = start_bridge(broker, {"targets.timeout": 2.0}).connected(), TrackerTopics(graph)
    client.hear("keys", "hall", -70)
    bridge.readings(1)
    broker.stop()
    tracker.targets([], [])
    graph.listener.spin_until(lambda: False, 2.1)
    client, back = broker.start().client(), time.monotonic()
    graph.until(lambda: client.estimates("keys"))
    assert not client.estimates("keys")[0]["present"]
    assert time.monotonic() - back > 0.5  # It has listened for the rest of the timeout first.


def test_home_assistant_gets_a_device_whose_templates_read_the_estimates(graph, broker, start_bridge, monkeypatch):
    monkeypatch.setattr(home_assistant, "REPEAT", 0.1)
    monkeypatch.setattr(estimates, "FIRST_WAIT", 0.0)
    client = broker.start().client()
    start_bridge(broker, {"mqtt.discovery": True, "targets.tags": ["a/b"], "floor.names": ["down", "up"]}).connected()
    tracker, shown = TrackerTopics(graph), []

    def show(condition, *targets, **columns):
        tracker.targets(*targets, **columns)
        graph.until(lambda: client.estimates("a%2Fb") and condition(client.estimates("a%2Fb")[-1]))
        shown.append(client.estimates("a%2Fb")[-1])

    show(lambda e: not e["present"], [], [])
    for second, inside in enumerate((0.9, 0.2)):
        columns = {"time": float(second), "rooms": ["hall"], "floors": ["up"], "inside": np.array([inside])}
        show(lambda e, inside=inside: e["inside"] == inside, ["a/b"], [(1.234, 2)], **columns)
    show(lambda e: not e["present"], [], [])
    assert [(e["room"], e["floor"]) for e in shown] == [(None, None), ("hall", "up"), (None, "up"), (None, "up")]

    late = broker.client("homeassistant/#")
    graph.until(lambda: len(late.messages) == 7)
    assert all(re.fullmatch(r"homeassistant/\w+/kviff/\w+/config", m.topic, re.A) for m in late.messages)
    entities = [json.loads(message.payload) for message in late.messages]
    assert len({entity["unique_id"] for entity in entities}) == 7
    assert {entity["state_topic"] for entity in entities} == {"kviff/targets/a%2Fb"}
    templates = {e["name"]: jinja2.Template(e["value_template"], undefined=jinja2.StrictUndefined) for e in entities}
    states = [{name: template.render(value_json=e) for name, template in templates.items()} for e in shown]
    away = {None: "not_home", "Presence": "OFF", "Room": "not_home", "Floor": "not_home"}
    place = {"X": "1.23", "Y": "2.0", "Uncertainty": "1.22"}
    assert states[1] == {None: "home", "Presence": "ON", "Room": "hall", "Floor": "up"} | place
    assert states[2] == away | place
    assert states[0] == states[3] == away | dict.fromkeys(place, "None")


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"mqtt.discovery": True}, "needs targets.tags"),
        ({"mqtt.prefix": "a/#"}, "cannot hold"),
        ({"mqtt.host": "127.0.0.1:1"}, "name or an address alone"),
        ({"mqtt.host": "a..b"}, "name or an address alone"),
        ({"mqtt.key_file": "key.pem"}, "needs mqtt.cert_file"),
        ({"mqtt.ca_file": __file__}, "cannot read certificates"),
        ({"mqtt.cert_file": __file__}, "no certificate"),
        ({"mqtt.password_file": __file__}, "needs mqtt.username"),
        ({"mqtt.password_file": f"{__file__}.missing"}, "cannot read"),
    ],
)
def test_what_cannot_work_is_refused_at_the_start(broker, start_bridge, parameters, message):
    with pytest.raises(InputError, match=message):
        start_bridge(broker, parameters)
