"""ROS parameter files, in and out."""

import json
import os
import re
import sys
import textwrap
from collections.abc import Callable, Mapping, Sequence
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

from kviff_ros.core.errors import InputError
from kviff_ros.core.faults import Faults
from kviff_ros.io.formats.floors import floor_and_file, floor_speller
from kviff_ros.io.formats.sensors import follows_layout, join_layout, read_sensors
from kviff_ros.io.formats.yaml_text import Entry, read_entries
from kviff_ros.parameters.bridge_declarations import BRIDGE_PATHS, MQTT, WEB
from kviff_ros.parameters.declaration import Declaration
from kviff_ros.parameters.parameters import DECLARATIONS, PATHS, Parameters, require_known
from kviff_ros.parameters.sections import FORMAT_VERSION

FOR_EACH_FLOOR = ("floor.maps", "floor.pictures")
"""The parameters that list NAME=FILE."""
_MARKER = "ros__parameters"
_NODE = "kviff_tracker"
_BRIDGES = ("kviff_mqtt", "kviff_web")
_OTHER_NODES = ("kviff_simulator", "kviff_player", "kviff_viewer", *_BRIDGES)
_OF_BRIDGES = {each.name: each for each in (*MQTT, *WEB) if each.name.startswith(("mqtt.", "web."))}
_OPENED_LATER = tuple(name for name in PATHS if name != "sensors.file")
_OTHER_PATHS = ("sensors.file", *BRIDGE_PATHS, "recording", "save", "save_file", "state_folder")
_OF_EVERY_NODE = ("use_sim_time", "start_type_description_service", "qos_overrides")


def load_parameters(
    path: Path | str | None,
    overrides: Mapping[str, Any] | None = None,
    node: str | None = None,
    faults: Faults | None = None,
) -> Parameters:
    """The parameters in a file, if one is given, with the sensor layout inline and other files by full path.

    Args:
        overrides: Values that replace the file's. A file among them is relative to the working folder.
        node: As in `read_parameter_values`.
        faults: Told of sensors that the sensors file adds to a calibration.
    """
    values, overrides = read_parameter_values(path, node) if path else {}, overrides or {}
    folder = Path(path or "").parent
    values, overrides = absolute_paths(values, folder), absolute_paths(overrides, Path())
    if "sensors.file" not in overrides:
        return Parameters(inline_sensors({**values, **overrides}, folder, faults))
    if not values.get("sensors.ids") and follows_layout(values):
        values = inline_sensors(values, folder)  # Only the file's own sensors file says whose value is whose.
    return Parameters(inline_sensors({**values, **overrides}, Path(), faults))


def read_parameter_values(
    path: Path | str, node: str | None = None, extra: Sequence[Declaration] = ()
) -> dict[str, Any]:
    """The checked values that a file gives, by dotted name. As in ROS, the last of several for one name counts.

    Args:
        node: The full name of the node whose sections are read. By default, the file's one tracker.
        extra: Parameters that the node has besides the tracker's.
    """
    entries = read_entries(path)
    if not entries:
        raise InputError(f"{path} holds no parameters")
    if any(_MARKER in entry.keys for entry in entries):
        entries = _of_node(path, entries, node)
    named = {".".join(entry.keys): entry for entry in entries if entry.keys}
    known = DECLARATIONS | {declaration.name: declaration for declaration in extra}
    groups = {name.rpartition(".")[0] for name in known}
    values = {}
    # A newer version is the reason for whatever else is unknown, so it is checked first.
    for name, entry in sorted(named.items(), key=lambda pair: pair[0] != "format_version"):
        of_others = name.split(".")[0] in _OF_EVERY_NODE or name in _OF_BRIDGES
        if name not in known and (of_others or (name in groups and entry.value is None)):
            continue
        try:
            values[name] = _checked(name, entry.value, known)
        except InputError as error:
            raise InputError(f"{path}, line {entry.line}: {error}") from None
    return values


def inline_sensors(values: Mapping[str, Any], folder: Path, faults: Faults | None = None) -> dict[str, Any]:
    """The values with `sensors.file`, which is relative to `folder`, replaced by the layout in that file.

    Each floor comes out in one spelling: that of `floor.names`, or else of the sensors.
    """
    values = dict(values)
    if name := DECLARATIONS["sensors.file"].check(values.pop("sensors.file", "")):
        path = folder / Path(name).expanduser()
        origin = Parameters({"site.origin": values.get("site.origin")}).site.origin
        values = join_layout(values, read_sensors(path, origin, faults), path, faults or Faults())
    spelt = floor_speller(_listed(values, "floor.names"))
    if floors := _listed(values, "sensors.floor"):
        values["sensors.floor"] = tuple(map(spelt, floors))
    return _for_each_floor(values, spelt, str)


def absolute_paths(values: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """The values with the floors' files, which are relative to `folder`, named by their full paths."""
    return _with_paths(values, lambda file: _full(folder / os.path.expanduser(file)))


def anchored(values: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """The same for every file and folder that the parameters of any node name."""
    values = dict(values)
    for name in _OTHER_PATHS:
        if isinstance(values.get(name), str) and values[name]:
            values[name] = str((folder / os.path.expanduser(values[name])).absolute())
    return absolute_paths(values, folder)


def _with_paths(values: Mapping[str, Any], moved: Callable[[str], str]) -> dict[str, Any]:
    files = {name: DECLARATIONS[name].check(values.get(name) or "") for name in _OPENED_LATER}
    return _for_each_floor(values, str, moved) | {name: moved(file) for name, file in files.items() if file}


def _for_each_floor(
    values: Mapping[str, Any], spelt: Callable[[str], str], moved: Callable[[str], str]
) -> dict[str, Any]:
    """The values with both parts of every NAME=FILE rewritten."""
    values = dict(values)
    for name in FOR_EACH_FLOOR:
        if pairs := [floor_and_file(entry) for entry in _listed(values, name)]:
            values[name] = tuple(f"{spelt(floor)}={moved(file)}" if floor else moved(file) for floor, file in pairs)
    return values


def _listed(values: Mapping[str, Any], name: str) -> tuple[str, ...]:
    return DECLARATIONS[name].check(values.get(name))


def write_parameters(path: Path | str, values: Mapping[str, Any]) -> None:
    """Write values under `/**`, so that ROS, `load_parameters` and any YAML library read the same.

    The full path of a floor's file is stored relative to the file written, so that they can be moved together.
    """
    known = DECLARATIONS | _OF_BRIDGES
    checked = {
        name: _checked(name, value, known) for name, value in {**values, "format_version": FORMAT_VERSION}.items()
    }
    if not str(path).startswith("/dev/"):
        folder = Path(_full(Path(path))).parent
        checked = _with_paths(checked, lambda file: os.path.relpath(file, folder) if os.path.isabs(file) else file)
    tree: dict[str, Any] = {}
    for name, declaration in known.items():
        if name in checked and (checked[name] != () or declaration.default):
            *groups, leaf = name.split(".")
            branch = tree
            for group in groups:
                branch = branch.setdefault(group, {})
            branch[leaf] = checked[name]
    Path(path).write_text("".join(_lines({"/**": {_MARKER: tree}}, "")), encoding="utf-8")


def _full(path: Path) -> str:
    """Links among the folders are followed, as `..` does. A linked file stays itself: its own files lie beside it."""
    return os.path.join(os.path.realpath(path.parent), path.name)


def _checked(name: str, value: Any, known: Mapping[str, Declaration]) -> Any:
    require_known(name, known)
    if name == "format_version" and re.fullmatch(r"\d{1,9}", str(value)) and int(value) > FORMAT_VERSION:
        raise InputError(f"format_version {value} needs a newer kviff_ros; this one reads up to {FORMAT_VERSION}")
    return known[name].check("" if value is None else value)


def _of_node(path: Path | str, entries: list[Entry], node: str | None) -> list[Entry]:
    """The entries of the sections that apply to a node, with their keys cut down to the parameter's name."""
    placed = []
    for entry in entries:
        if _MARKER not in entry.keys:
            raise InputError(f"{path}, line {entry.line}: {entry.keys[-1]:.60} must be indented under {_MARKER}")
        cut = entry.keys.index(_MARKER)
        section = "/" + "/".join(key.strip("/") for key in entry.keys[:cut])
        placed.append((section, Entry(entry.keys[cut + 1 :], entry.value, entry.line)))
    name = "/" + node.strip("/") if node else _only_tracker(path, placed)
    chosen = [entry for section, entry in placed if section == name or _matches(section.split("/"), name.split("/"))]
    if not chosen and not name.endswith(_BRIDGES):  # Their defaults serve.
        sections = ", ".join(dict.fromkeys(section for section, _ in placed))
        raise InputError(f"{path} has no parameters for the node {name}, only for {sections:.200}")
    return chosen


def _only_tracker(path: Path | str, placed: list[tuple[str, Entry]]) -> str:
    """The name of the one section, other than those for every node, that is a tracker's."""
    trackers = dict.fromkeys(
        section
        for section, entry in placed
        if section != "/**"
        and not section.endswith(_OTHER_NODES)
        and (section.endswith(_NODE) or ("." in (name := ".".join(entry.keys)) and name in DECLARATIONS))
    )
    named = [section for section in trackers if "*" not in section] or list(trackers)[:1]
    if len(named) > 1:
        raise InputError(f"{path} has parameters for {', '.join(named):.200}; choose one with --node")
    return named[0] if named else "/" + _NODE


def _matches(pattern: list[str], name: list[str]) -> bool:
    """ROS's wildcards: * stands for one part of a name, and ** for any number of them."""
    reached = {0}
    for part in pattern:
        if part == "**":
            reached = set(range(min(reached, default=len(name) + 1), len(name) + 1))
        else:
            reached = {i + 1 for i in reached if i < len(name) and fnmatchcase(name[i], part)}
    return len(name) in reached


def _lines(tree: Mapping[str, Any], indent: str) -> list[str]:
    lines = []
    for key, value in tree.items():
        if isinstance(value, dict):
            lines += [f"{indent}{key}:\n", *_lines(value, indent + "  ")]
        elif isinstance(value, tuple) and value:
            # Lines are broken at spaces, so those inside a text are hidden behind a character that none holds.
            flat = ", ".join(_scalar(element).replace(" ", "\0") for element in value)
            rows = textwrap.wrap(flat, 100, break_long_words=False, break_on_hyphens=False)
            lines.append(f"{indent}{key}: [" + f"\n{indent}  ".join(rows).replace("\0", " ") + "]\n")
        else:
            lines.append(f"{indent}{key}: {_scalar('' if value == () else value)}\n")  # ROS cannot type an empty list.
    return lines


def _scalar(value: bool | int | float | str) -> str:
    if isinstance(value, str):
        quoted = json.dumps(value, ensure_ascii=False)
        return "".join(c if c.isprintable() else f"\\U{ord(c):08x}" for c in quoted)
    if isinstance(value, float):
        # ROS takes a subnormal number for text, and YAML 1.1 does the same to an exponent without a point.
        text = repr(value if abs(value) >= sys.float_info.min else 0.0)
        return text if "." in text else text.replace("e", ".0e")
    return str(value).lower()
