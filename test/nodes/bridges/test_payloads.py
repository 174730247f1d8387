import json
from urllib.parse import unquote

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from live_support import espresense

from kviff_ros.core.errors import InputError
from kviff_ros.core.faults import Faults
from kviff_ros.core.tags import TagSelection
from kviff_ros.nodes.bridges.payloads import LARGEST_PAYLOAD, Payloads
from kviff_ros.nodes.bridges.topics import Topics
from kviff_ros.parameters.bridge_declarations import MQTT

HALL = "espresense/devices/keys/hall"
KEYED = {"preset": "custom", "topic": "up/#", "value_key": "rx.rssi", "sensor_key": "rx.gateway", "tag_key": "dev.eui"}
QUICK = settings(max_examples=100, derandomize=True, deadline=None, database=None)


def reader(faults=None, tags=(), sensors=(), **changes):
    values = {declaration.name: declaration.default for declaration in MQTT}
    values |= {f"mqtt.{name}": value for name, value in changes.items()}
    return Payloads(values, TagSelection(tags), faults or Faults(), sensors)


def read(topic, payload, /, retained=False, **options):
    """The readings without their time, and every count."""
    payloads = reader(faults := Faults(), **options)
    payload = payload if isinstance(payload, bytes) else (payload if isinstance(payload, str) else json.dumps(payload))
    found = payloads.read(5.0, topic, payload if isinstance(payload, bytes) else payload.encode(), retained)
    return [reading[1:] for reading in found], dict(faults.counts + payloads.passed_over.counts)


@pytest.mark.parametrize(
    ("options", "subscription", "topic", "payload", "expected"),
    [
        ({}, "espresense/devices/+/+", HALL, espresense("keys", -71.25), [("hall", "keys", -71.25)]),
        (
            {"preset": "openmqttgateway"},
            "+/+/BTtoMQTT/+",
            "home/OMG_hall/BTtoMQTT/E78F135624CE",
            {"id": "E7:8F:13:56:24:CE", "name": "Tile", "rssi": -80, "txpower": 12},
            [("OMG_hall", "E78F135624CE", -80.0)],
        ),
        (
            {"preset": "chirpstack"},
            "application/+/device/+/event/up",
            "application/7/device/00000000000000a1/event/up",
            {"fCnt": 3, "rxInfo": [{"gatewayId": "barn", "rssi": -72, "snr": 9.5}, {"gatewayId": "g", "rssi": -99}]},
            [("barn", "00000000000000a1", -72.0), ("g", "00000000000000a1", -99.0)],
        ),
        (
            {"preset": "thethingsstack"},
            "v3/+/devices/+/up",
            "v3/farm@ttn/devices/cow-7/up",
            {"uplink_message": {"rx_metadata": [{"gateway_ids": {"gateway_id": g}, "rssi": -35} for g in "ab"]}},
            [("a", "cow-7", -35.0), ("b", "cow-7", -35.0)],
        ),
        (
            KEYED,
            "up/#",
            "up",
            {"dev": {"eui": "a"}, "rx": [{"gateway": "g", "rssi": -1}, {"gateway": "h", "rssi": -2}]},
            [("g", "a", -1.0), ("h", "a", -2.0)],
        ),
        (
            {"sensors": ["Küche", "hall"], "tags": ["AA:BB:CC:00:11:22"]},
            "espresense/devices/+/+",
            "espresense/devices/aabbcc001122/k_che",
            {"rssi": -70},
            [("Küche", "AA:BB:CC:00:11:22", -70.0)],
        ),
        ({"tag_key": "mac"}, "espresense/devices/+/+", HALL, espresense("keys", -7), [("hall", "e78f135624ce", -7.0)]),
        ({"preset": "custom", "topic": "+/{sensor}/dB"}, "+/+/dB", "mic/007/dB", "63.5", [("007", None, 63.5)]),
        (KEYED, "up/#", "up/a/b", {"dev": {"eui": 12}, "rx": {"gateway": "g", "rssi": "-99"}}, [("g", "12", -99.0)]),
        (
            KEYED,
            "up/#",
            "up",
            [{"dev.eui": tag, "rx": {"gateway": "g", "rssi": -1}} for tag in ("a/+#", " Ku\u0308che ")],
            [("g", "a/+#", -1.0), ("g", "Küche", -1.0)],
        ),
    ],
)
def test_each_dialect_is_read(options, subscription, topic, payload, expected):
    assert reader(**options).subscription == subscription
    assert read(topic, payload, **options) == (expected, {})


@pytest.mark.parametrize(
    "payload",
    [
        *(b"", b"\xff\xfe\x00", b"online", b'{"rssi": -7', b"[]", b"-70", b"null", b"[" * 60_000),
        *(b'{"rssi": %s}' % v for v in (b"NaN", b"1e999", b"true", b'"loud"', b"[-70]", b"9" * 400, b"9" * 5000)),
    ],
    ids=lambda payload: repr(payload[:16]),
)
def test_a_malformed_payload_is_counted(payload):
    assert read(HALL, payload) == ([], {"malformed payload": 1})


@pytest.mark.parametrize(
    "tag", [None, "", " ", "a\0b", "a\nb", "\ud800", "x" * 257, 1.5, True, ["a"]], ids=lambda t: ascii(t)[:9]
)
def test_a_bad_name_costs_only_its_own_reading(tag):
    payload = [{"dev.eui": name, "rx": {"gateway": "g", "rssi": -1}} for name in (tag, "good")]
    assert read("up", payload, **KEYED) == ([("g", "good", -1.0)], {"malformed payload": 1})


def test_the_limit_on_a_payload_is_exact():
    assert read(HALL, '{"rssi": -70}'.ljust(LARGEST_PAYLOAD)) == ([("hall", "keys", -70.0)], {})
    assert read(HALL, '{"rssi": -70}'.ljust(LARGEST_PAYLOAD + 1)) == ([], {"oversized payload": 1})


def test_what_a_healthy_network_also_sends_is_left_out_and_counted():
    assert read(HALL, {"rssi": -70}, retained=True) == ([], {"retained messages": 1})
    assert read(HALL, {"id": "keys", "distance": 2.0}) == ([], {"messages without a value": 1})
    assert read(HALL, {"rssi": -70}, tags=["phone*"]) == ([], {"readings of other tags": 1})
    receiver = "espresense/devices/node:attic/hall"
    assert read(receiver, {"rssi": -70}) == ([], {"readings of receivers": 1})
    assert read(receiver, {"rssi": -70}, tags=["node:*"]) == ([("hall", "node:attic", -70.0)], {})


def test_every_receiver_without_a_position_is_named_and_its_readings_are_kept():
    payloads = reader(faults := Faults(), sensors=["hall"])
    heard = [payloads.read(1.0, f"espresense/devices/keys/{s}", b'{"rssi": -7}', False) for s in ("b", "hall", "a")]
    assert [reading.sensor for (reading,) in heard] == ["b", "hall", "a"]
    assert faults.messages == {"receiver without a position": "the sensors file has no row for 'a', 'b'"}


FIRST, SECOND = "c0ffee000001", "c0ffee000002"
UUID = "1de4b189-115e-45f6-b44e-509352269977"


def names_by_address(reports, tag, **options):
    """Three receivers hear each (time, address). Returns what each device was called, and the faults' messages."""
    payloads, names = reader(faults := Faults(), **options), {FIRST: [], SECOND: []}
    for time, address in reports:
        for sensor in "abc":
            topic = f"home/{sensor}/BTtoMQTT/{tag}" if "preset" in options else f"espresense/devices/{tag}/{sensor}"
            payload = json.dumps({"mac": address, "id": address, "rssi": -70}).encode()
            names[address] += [reading.tag for reading in payloads.read(time, topic, payload, False)]
    return [list(dict.fromkeys(heard)) for heard in names.values()], faults.messages


@pytest.mark.parametrize("period", [0.01, 5.0, 65.0])
@pytest.mark.parametrize(
    ("tag", "options"), [("apple:findmy", {}), ("name:tile", {}), (UUID, {"preset": "openmqttgateway"})]
)
def test_two_devices_with_one_id_are_named_and_never_share_a_track(tag, options, period):
    reports = [(n * period, address) for n in range(8) for address in (FIRST, SECOND)]
    names, messages = names_by_address(reports, tag, **options)
    assert names == [[tag, f"{tag}@{FIRST}"], [f"{tag}@{SECOND}"]]
    assert tag in messages["shared id"]
    names, _ = names_by_address(reports, tag, tags=[f"{tag}@{SECOND}"], **options)
    assert names == [[], [f"{tag}@{SECOND}"]]


def test_a_device_that_changes_its_address_keeps_its_id():
    reports = [(0, FIRST), (5, SECOND), (6, FIRST), *((time, SECOND) for time in range(10, 60, 5))]
    assert names_by_address(reports, "name:watch", tags=["name:watch"]) == ([["name:watch"]] * 2, {})
    at_once = [(time, address) for time in range(9) for address in (FIRST, SECOND)]  # As an enrolled phone may.
    assert names_by_address(at_once, "irk:0a1b") == ([["irk:0a1b"]] * 2, {})


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"preset": "custom"}, "needs mqtt.topic"),
        ({"topic": "a/{tag}"}, "nothing names the sensor"),
        ({"topic": "a/#/{sensor}"}, "# the whole last one"),
        ({"topic": "a+/{sensor}"}, "must be a whole level"),
        ({"topic": "rx-{sensor}"}, "as whole levels"),
        ({"topic": "{sensor}/{sensor}"}, "once each"),
        ({"topic": "{sensor}/\0"}, "printable"),
        ({"preset": "custom", "topic": "a", "sensor_key": "s"}, "needs mqtt.value_key"),
    ],
)
def test_a_dialect_that_cannot_work_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        reader(**changes)


JSON = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers() | st.text(max_size=4),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(["rx", "rssi", "gateway"]), inner),
    max_leaves=6,
)


@QUICK
@given(st.binary(max_size=20) | JSON.map(json.dumps))
def test_no_message_is_passed_over_without_a_count(payload):
    readings, counts = read("up", payload, **KEYED)
    assert readings or counts


@QUICK
@given(st.text(st.sampled_from("/+#%$2F\0\x7f\uffff") | st.characters(codec="utf-8"), min_size=1, max_size=8))
def test_a_tag_is_one_level_of_its_own(tag):
    first, second, level = Topics("kviff").target(tag).split("/")
    assert (first, second, unquote(level)) == ("kviff", "targets", tag)
    assert level.isprintable()
    assert not {"+", "#"} & set(level)
