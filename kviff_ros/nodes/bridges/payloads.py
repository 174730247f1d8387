"""What a receiver's MQTT message says: which sensor heard which tag, and how loudly."""

import json
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from kviff_ros.core import limits
from kviff_ros.core.errors import InputError
from kviff_ros.core.faults import Faults
from kviff_ros.core.names import address_of, name_matcher
from kviff_ros.core.tags import TagSelection
from kviff_ros.nodes.bridges.topics import checked

LARGEST_PAYLOAD = 65_536  # bytes. A reading takes about 200, so this holds a gateway's list of some hundreds.
_MOST_NAMED = 16  # receivers without a position
_SENSOR, _TAG = "{sensor}", "{tag}"
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]")
HANDOVER = 10.0  # Seconds of silence after which an id passes to a newer address: two of ESPresense's reports.
# After a device has changed its address, a receiver may still report the old one once or twice. It never does so often.
_LATE_REPORTS = 3
_FORGET = 600.0  # Seconds after which an address is forgotten. Most devices change theirs within 15 minutes.
_MOST_IDS = 10_000


class Reading(NamedTuple):
    time: float
    sensor: str
    tag: str | None
    value: float


@dataclass(frozen=True)
class Dialect:
    """Where a firmware puts things. The fields are those of `mqtt.*`.

    Attributes:
        own_beacons: How the tags begin under which the receivers hear each other.
        class_ids: A regular expression for the tags that several devices may have.
        address_key: The key of the address that tells those apart.
    """

    topic: str = ""
    value_key: str = ""
    sensor_key: str = ""
    tag_key: str = ""
    own_beacons: tuple[str, ...] = ()
    class_ids: str = "(?!)"
    address_key: str = ""

    @property
    def tagged(self) -> bool:
        return bool(self.tag_key) or _TAG in self.topic


PRESETS = {
    # reportDevice in ESPresense's src/main.cpp. Deeper topics hold a device's other reports.
    # The class ids are those that src/BleFingerprint.cpp makes without any part that is unique to the device.
    "espresense": Dialect(
        "espresense/devices/{tag}/{sensor}",
        "rssi",
        own_beacons=("node:",),
        class_ids="(apple|name|ad|sd|md|exp|smarttag|msft):.*",
        address_key="mac",
    ),
    # buildTopicFromId in OpenMQTTGateway's main.cpp. The last level is the address without its colons or, with
    # pubuuid4topic, an iBeacon's UUID, which outlasts a phone's changing address.
    "openmqttgateway": Dialect("+/{sensor}/BTtoMQTT/{tag}", "rssi", class_ids="[0-9a-fA-F-]{32,36}", address_key="id"),
    # ChirpStack 4's event_topic in config.rs, and UplinkEvent in integration.proto. The tag is the DevEUI.
    "chirpstack": Dialect("application/+/device/{tag}/event/up", "rxInfo.rssi", "rxInfo.gatewayId"),
    # UplinkTopic in The Things Stack's topics/v3.go, and RxMetadata in metadata.proto. The tag is the device's id.
    "thethingsstack": Dialect(
        "v3/+/devices/{tag}/up", "uplink_message.rx_metadata.rssi", "uplink_message.rx_metadata.gateway_ids.gateway_id"
    ),
    "custom": Dialect(),
}


def dialect_of(values: Mapping[str, Any]) -> Dialect:
    """The preset, with the parts that `mqtt.*` replaces."""
    given = {name: values[f"mqtt.{name}"] for name in ("topic", "value_key", "sensor_key", "tag_key")}
    return replace(PRESETS[values["mqtt.preset"]], **{name: text for name, text in given.items() if text})


class _Malformed(ValueError):
    pass


class Payloads:
    """Turns messages into readings, with names as `follows` and the layout's `sensors` spell them.

    Attributes:
        subscription: The topic filter that brings them.
        passed_over: Counts what a healthy network sends too, and so is no fault.
    """

    def __init__(
        self, values: Mapping[str, Any], follows: TagSelection, faults: Faults, sensors: Sequence[str] = ()
    ) -> None:
        self._dialect = dialect_of(values)
        self._levels = _levels(self._dialect)
        self._follows, self._faults, self.passed_over = follows, faults, Faults()
        self.subscription = "/".join("+" if level in (_SENSOR, _TAG) else level for level in self._levels)
        self.tagged = self._dialect.tagged
        self._sensors = frozenset(sensors)
        self._spelled = name_matcher(sensors)
        self._unplaced: set[str] = set()
        self._class_ids = re.compile(self._dialect.class_ids)
        self._shared_ids = SharedIds(faults)

    def read(self, time: float, topic: str, payload: bytes, retained: bool) -> list[Reading]:
        """The readings of one message. No count names a tag that is not followed."""
        if retained:
            self.passed_over.report("retained messages", "the broker kept them from an unknown time")
            return []
        levels = dict(zip(self._levels, topic.split("/"), strict=False))
        if len(payload) > LARGEST_PAYLOAD:
            self._faults.report("oversized payload", f"{self._place(levels)} has over {LARGEST_PAYLOAD} bytes")
            return []
        try:
            content = json.loads(payload)
        except (ValueError, RecursionError):
            self._faults.report("malformed payload", f"{self._place(levels)} is not JSON")
            return []
        readings = []
        for entry in _entries(content, self._dialect.value_key):
            try:
                readings += self._entry(time, levels, entry)
            except _Malformed as error:
                self._faults.report("malformed payload", f"in {self._place(levels)}, {error}")
        return readings

    def _entry(self, time: float, levels: dict[str, str], entry: Any) -> list[Reading]:
        dialect = self._dialect
        if dialect.value_key and not isinstance(entry, dict):
            raise _Malformed(f"there is no JSON object to hold {dialect.value_key}")
        if (value := _inside(entry, dialect.value_key)) is None:
            self.passed_over.report("messages without a value", f"they have no {dialect.value_key or 'number'}")
            return []
        sensor = _name(_inside(entry, dialect.sensor_key) if dialect.sensor_key else levels.get(_SENSOR), "sensor")
        number = _number(value, dialect.value_key)
        tag = None
        if self.tagged:
            tag = _name(_inside(entry, dialect.tag_key) if dialect.tag_key else levels.get(_TAG), "tag")
            tag = self._followed(tag, entry, sensor, time)
            if tag is None:
                return []
        return [Reading(time, self._placed(sensor), tag, number)]

    def _followed(self, tag: str, entry: Any, sensor: str, time: float) -> str | None:
        """What to call the device, or None if its reading is left out."""
        follows = self._follows
        if self._class_ids.fullmatch(tag) and (address := address_of(str(_inside(entry, self._dialect.address_key)))):
            if f"{tag}@{address}" in follows.exact:
                return f"{tag}@{address}"
            if follows(tag):
                if (own := self._shared_ids.name(tag, address, sensor, time)) is None:
                    self.passed_over.report("readings of a second address", f"another device may be {tag!r:.60}")
                    return None
                tag = _name(own, "tag")
        if not follows(tag):
            self.passed_over.report("readings of other tags", "targets.tags does not list them")
            return None
        if tag.startswith(self._dialect.own_beacons) and not follows.listed(tag):
            self.passed_over.report("readings of receivers", "the receivers hear each other")
            return None
        return follows.spelled(tag) if follows.exact else tag

    def _placed(self, sensor: str) -> str:
        """A receiver that the layout lacks is named, and still recorded: its position may be given later."""
        sensor = self._spelled(sensor)
        if self._sensors and sensor not in self._sensors:
            if len(self._unplaced) < _MOST_NAMED:
                self._unplaced.add(sensor)
            names = ", ".join(f"{name!r:.60}" for name in sorted(self._unplaced))
            self._faults.report("receiver without a position", f"the sensors file has no row for {names}")
        return sensor

    def _place(self, levels: dict[str, str]) -> str:
        return f"a message from {levels[_SENSOR]!r:.60}" if _SENSOR in levels else f"a message on {self.subscription}"


def _levels(dialect: Dialect) -> list[str]:
    if not dialect.topic:
        raise InputError("mqtt.preset custom needs mqtt.topic, as in site/{sensor}/{tag}")
    levels = checked(dialect.topic, "mqtt.topic", wildcards=True).split("/")
    for level in levels:
        if ("{" in level or "}" in level) and (level not in (_SENSOR, _TAG) or levels.count(level) > 1):
            raise InputError(f"mqtt.topic may have {_SENSOR} and {_TAG} once each, as whole levels, not {level!r:.60}")
    if _SENSOR not in levels and not dialect.sensor_key:
        raise InputError(f"nothing names the sensor: put {_SENSOR} in mqtt.topic, or give mqtt.sensor_key")
    if (dialect.sensor_key or dialect.tag_key) and not dialect.value_key:
        raise InputError("a payload that names its sensor or its tag needs mqtt.value_key too")
    return levels


def _entries(content: Any, key: str) -> list[Any]:
    """The message once for each element of a list on the way to the key, with that element in the list's place.

    So a list of gateways gives a reading each, and all of them can see the tag that stands outside the list.
    """
    entries = []
    for element in content if isinstance(content, list) and content else [content]:
        step = key.partition(".")[0]
        if isinstance(element, dict) and key not in element and step in element:
            entries += [element | {step: inner} for inner in _entries(element[step], key[len(step) + 1 :])]
        else:
            entries.append(element)
    return entries


def _inside(entry: Any, key: str) -> Any:
    """What a dotted key leads to, or None. A key that has a dot of its own is found too."""
    while key:
        if not isinstance(entry, dict):
            return None
        step = key if key in entry else key.partition(".")[0]
        entry, key = entry.get(step), key[len(step) + 1 :]
    return entry


def _name(value: Any, role: str) -> str:
    """As a readings file would give it back, so that a recording and the live run agree."""
    if type(value) not in (str, int):
        raise _Malformed(f"the {role} is missing, or is neither text nor a whole number")
    name = unicodedata.normalize("NFC", str(value).strip())
    if not 0 < len(name) <= limits.ID_LENGTH or _CONTROL.search(name):
        raise _Malformed(f"the {role} must have 1 to {limits.ID_LENGTH} characters, and no control character")
    return name


def _number(value: Any, key: str) -> float:
    try:
        if type(value) in (str, int, float) and math.isfinite(number := float(value)):
            return number
    except (ValueError, OverflowError):
        pass
    raise _Malformed(f"{key} is not a finite number" if key else "the payload is no number; mqtt.value_key names one")


@dataclass
class _Address:
    last: float = 0.0
    late: Counter[str] = field(default_factory=Counter)  # By receiver, its reports since a newer address appeared.


class SharedIds:
    """Tells apart the devices behind an id that stands for a whole class of them, such as apple:findmy.

    One device that changes its address keeps its id. Two at once are each called ID@ADDRESS from then on.
    """

    def __init__(self, faults: Faults) -> None:
        self._faults = faults
        self._addresses: dict[str, dict[str, _Address]] = {}  # Of each id, in order of first appearance.
        self._shared: set[str] = set()

    def name(self, tag: str, address: str, sensor: str, time: float) -> str | None:
        """What to call the device, or None while it may be either a second device or the first under a new address."""
        if tag not in self._shared:
            known = self._addresses.pop(tag, {})
            known = {key: entry for key, entry in known.items() if abs(time - entry.last) < _FORGET}
            self._addresses[tag] = known
            if len(self._addresses) > _MOST_IDS:
                del self._addresses[next(iter(self._addresses))]
            entry = known.setdefault(address, _Address())
            entry.last = time
            entry.late[sensor] += address != next(reversed(known))
            if entry.late[sensor] < _LATE_REPORTS:
                holder = next(key for key, other in known.items() if time - other.last < HANDOVER)
                return tag if holder == address else None
            self._shared.add(tag)
            advice = "enrol the one that you mean, or list it in targets.tags by that name"
            self._faults.report("shared id", f"several devices are {tag!r:.60}, so each is now ID@ADDRESS; {advice}")
        return f"{tag}@{address}"
