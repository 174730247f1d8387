"""Home Assistant's MQTT discovery: a device per tag, whose entities read the tag's estimates."""

import hashlib
import json
from collections.abc import Iterator
from typing import Any

from kviff_ros.nodes.bridges.topics import Topics

REPEAT = 30.0  # Seconds between repeats of each state. None is retained, and Home Assistant may have restarted.
MOST_DEVICES = 1000  # It keeps every device for good, and a wide pattern would give it each passing phone.


def _template(at_home: str, away: str) -> dict[str, str]:
    """A tag that is heard, but is more likely outside, is away too."""
    return {"value_template": f"{{{{ ({at_home}) if value_json.present and value_json.inside >= 0.5 else {away} }}}}"}


def _length(key: str, name: str) -> dict[str, Any]:
    """Off at first: these change with every estimate, and Home Assistant stores each change."""
    shown = {"device_class": "distance", "unit_of_measurement": "m", "enabled_by_default": False}
    value = f"value_json.{key} | round(2) if value_json.present else None"
    return {"name": name, "value_template": "{{ " + value + " }}", **shown}


_ENTITIES: dict[tuple[str, str], dict[str, Any]] = {
    # A Person believes a tracker that is at home before any GPS, unless the tracker's source is GPS, the default.
    ("device_tracker", "tracker"): {"name": None, "source_type": "bluetooth_le", **_template("'home'", "'not_home'")},
    ("binary_sensor", "presence"): {"name": "Presence", "device_class": "presence", **_template("'ON'", "'OFF'")},
    ("sensor", "room"): {
        "name": "Room",
        "icon": "mdi:floor-plan",
        **_template("value_json.room or 'home'", "'not_home'"),
    },
    ("sensor", "floor"): {"name": "Floor", "icon": "mdi:stairs", **_template("value_json.floor", "'not_home'")},
    ("sensor", "x"): _length("x", "X"),
    ("sensor", "y"): _length("y", "Y"),
    ("sensor", "radius"): _length("radius", "Uncertainty"),
}


def announcements(tag: str, topics: Topics, discovery_prefix: str, floors: bool) -> Iterator[tuple[str, str]]:
    """The topic and the payload for each of a tag's entities. Only a site with several `floors` has a Floor."""
    state = topics.target(tag)
    device = hashlib.sha256(state.encode()).hexdigest()[:16]  # Its ids allow only letters, digits, _ and -.
    for (component, key), entity in _ENTITIES.items():
        shared: dict[str, Any] = {
            "unique_id": f"kviff_{device}_{key}",
            "state_topic": state,
            "availability_topic": topics.status,
            "device": {"identifiers": [f"kviff_{device}"], "name": tag, "model": "Tag"},
            "origin": {"name": "kviff_ros"},
        }
        if component != "device_tracker":  # It cannot expire.
            shared["expire_after"] = round(3 * REPEAT)
        if floors or key != "floor":
            yield f"{discovery_prefix}/{component}/kviff/{device}_{key}/config", json.dumps(entity | shared)
