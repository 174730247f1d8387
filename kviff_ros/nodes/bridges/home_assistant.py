"""Home Assistant's MQTT discovery: a device per tag, whose entities read the tag's estimates."""

import hashlib
import json
from collections.abc import Iterator
from typing import Any

from kviff_ros.nodes.bridges.topics import Topics

REPEAT = 30.0  # Seconds between repeats of each state. None is retained, and Home Assistant may have restarted.
MOST_DEVICES = 1000  # It keeps every device for good, and a wide pattern would give it each passing phone.


def _length(key: str, name: str) -> dict[str, Any]:
    """Off at first: these change with every estimate, and Home Assistant stores each change."""
    shown = {"device_class": "distance", "unit_of_measurement": "m", "enabled_by_default": False}
    value = f"value_json.{key} | round(2) if value_json.present else None"
    return {"name": name, "value_template": "{{ " + value + " }}", **shown}


# A device_tracker would suit less: its state topic is deprecated, and it needs latitude and longitude instead.
_ENTITIES: dict[tuple[str, str], dict[str, Any]] = {
    ("binary_sensor", "presence"): {
        "name": "Presence",
        "device_class": "presence",
        "value_template": "{{ 'ON' if value_json.present else 'OFF' }}",
    },
    ("sensor", "room"): {
        "name": "Room",
        "icon": "mdi:floor-plan",
        "value_template": "{{ (value_json.room or 'home') if value_json.present else 'not_home' }}",
    },
    ("sensor", "x"): _length("x", "X"),
    ("sensor", "y"): _length("y", "Y"),
    ("sensor", "radius"): _length("radius", "Uncertainty"),
}


def announcements(tag: str, topics: Topics, discovery_prefix: str) -> Iterator[tuple[str, str]]:
    """The topic and the payload for each of a tag's entities."""
    state = topics.target(tag)
    device = hashlib.sha256(state.encode()).hexdigest()[:16]  # Its ids allow only letters, digits, _ and -.
    for (component, key), entity in _ENTITIES.items():
        shared = {
            "unique_id": f"kviff_{device}_{key}",
            "state_topic": state,
            "availability_topic": topics.status,
            "expire_after": round(3 * REPEAT),
            "device": {"identifiers": [f"kviff_{device}"], "name": tag, "model": "Tag"},
            "origin": {"name": "kviff_ros"},
        }
        yield f"{discovery_prefix}/{component}/kviff/{device}_{key}/config", json.dumps(entity | shared)
