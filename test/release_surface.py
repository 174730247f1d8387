"""What a program can rely on, as plain data. A release's own is stored beside its files in release/."""

import contextlib
import inspect
import io
import json
import re
from urllib.request import ProxyHandler, build_opener

import kviff_ros
from kviff_ros.cli.main import main
from kviff_ros.parameters import bridge_declarations, node_declarations
from kviff_ros.parameters.parameters import DECLARATIONS

NODES = {
    "tracker": DECLARATIONS.values(),
    "simulator": node_declarations.SIMULATOR,
    "player": node_declarations.PLAYER,
    "viewer": node_declarations.VIEWER,
    "mqtt": bridge_declarations.MQTT,
    "web": bridge_declarations.WEB,
}
ROUTES = ("/", "/site.json", "/state.json", "/particles.bin", "/floor.png")


def arguments(name):
    """Each argument's name, kind and default."""
    owner, _, member = name.partition(".")
    function = getattr(getattr(kviff_ros, owner), member) if member else getattr(kviff_ros, owner)
    listed = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, "required" if p.default is p.empty else repr(p.default)] for p in listed]


def flags(command):
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
        main([command, "--help"])
    return sorted(set(re.findall(r"^  (--[a-z-]+)", text.getvalue(), re.M)))


def parameters(declarations):
    """Each one's default, range and choices, and whether it can change while running."""
    return {
        d.name: [list(d.default) if d.is_list else d.default, d.low, d.high, list(d.choices), d.live]
        for d in declarations
    }


def paths(content, prefix=""):
    """Every key of a JSON value, with the keys above it."""
    if isinstance(content, list):
        return {path for item in content for path in paths(item, prefix)}
    if isinstance(content, dict):
        return {path for key, value in content.items() for path in (prefix + key, *paths(value, f"{prefix}{key}."))}
    return set()


def live(graph, broker, site, record):
    """What others see of a bridge, a tracker and a page that follow the tag `keys`, as sorted lines by kind.

    `site` is a folder with a plan and rooms. The bridge adds its readings to the file `record`.
    """
    from ros_support import RADIO, TagRig, levels

    from kviff_ros.nodes.bridges.node import MqttNode
    from kviff_ros.nodes.web.node import WebNode

    shared = {name: value for name, value in RADIO.items() if name.startswith("sensors.")}
    shared |= {"targets.tags": ["keys"], "site.origin": [48.0, 11.0], "floor.rooms": site / "rooms.geojson"}
    tracker = TagRig(graph, shared | {"floor.map": site / "floor.yaml"})
    client = broker.start().client("#")
    bridge = {"mqtt.host": "127.0.0.1", "mqtt.port": broker.port, "mqtt.discovery": True, "mqtt.record": record}
    bridge = graph.start(MqttNode, shared | bridge)
    page = graph.start(WebNode, shared | {"web.port": 0})

    def get(route):
        with build_opener(ProxyHandler({})).open(page.url.rstrip("/") + route) as answer:
            return answer.headers["Content-Type"], answer.read()

    def shown():
        state = json.loads(get("/state.json")[1])
        return state["count"] and all(get(route)[1] for route in ROUTES)

    graph.until(lambda: client.on("kviff/status")[-1:] == ["online"])
    for sensor, level in zip(RADIO["sensors.ids"], levels((2, 2)), strict=True):
        client.hear("keys", sensor, level)
    graph.until(lambda: any(estimate["present"] for estimate in client.estimates("keys")) and tracker.targets)
    graph.until(shown)
    graph.until(lambda: "/target_keys/room" in str(graph.node.get_topic_names_and_types()))

    graph_names = graph.node.get_topic_names_and_types() + graph.node.get_service_names_and_types()
    graph_names = [(name, types) for name, types in graph_names if "_interfaces/" not in types[0]]  # Not rclpy's own.
    own = graph.name("")
    seen = {
        "ros": {f"{name.removeprefix(own)} {types[0]}" for name, types in graph_names if name.startswith(own)},
        "fields of ~/targets": {f"{field.name} {field.datatype}" for field in tracker.targets[-1].fields},
        "routes": {f"{route} {get(route)[0]}" for route in ROUTES},
        "page": {path for route in ROUTES[1:3] for path in paths(json.loads(get(route)[1]), f"{route} ")},
        "mqtt": {f"kviff/targets/keys {k} {type(v).__name__}" for k, v in client.estimates("keys")[-1].items()},
    }
    for message in client.messages:
        if message.topic.startswith("homeassistant/"):
            entity = json.loads(message.payload)
            seen["mqtt"] |= {f"{message.topic} {key} {entity[key]}" for key in ("unique_id", "state_topic", "device")}
    bridge.finish()
    return {kind: sorted(lines) for kind, lines in seen.items()}
