"""YAML with every scalar left as text, so that the parameter's declaration decides what 0101, 1e-3 or `no` means."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from kviff_ros.core import limits
from kviff_ros.core.errors import InputError
from kviff_ros.io.tables.text import read_text, refuse_companion

MOST_CHARACTERS = 64_000_000  # Twice what the largest map takes.
_MOST_DEPTH, _MOST_ENTRIES = 20, 100_000
_LOADER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)


@dataclass(frozen=True)
class Entry:
    """A value (text, a list of texts, or None if it is left empty) with the keys that lead to it."""

    keys: tuple[str, ...]
    value: Any
    line: int


def read_entries(path: Path | str) -> list[Entry]:
    """Every value of a YAML file, in order."""
    text = read_text(path, MOST_CHARACTERS)
    refuse_companion(path, text)
    reader = _Reader(path, yaml.parse(text, _LOADER))
    try:
        return reader.read()
    except (yaml.MarkedYAMLError, InputError) as error:
        if pasted := re.search(r"^ *([\w./*]+:)?\xa0", text, re.MULTILINE):  # As text from a web page has them.
            line = text.count("\n", 0, pasted.start())
            raise InputError(f"{path}, line {line + 1}: YAML needs a plain space for this no-break space") from None
        if isinstance(error, InputError):
            raise
        line = error.problem_mark.line if error.problem_mark else 0
        tabbed = "\t" in "".join(text.split("\n", line + 1)[line : line + 1])
        problem = "YAML is indented with spaces, not tabs" if tabbed else f"this is not YAML: {error.problem}"
        raise InputError(f"{path}, line {line + 1}: {problem}") from None
    except yaml.YAMLError:
        raise InputError(f"{path} is not YAML: it holds control characters") from None


class _Reader:
    """Works on the parser's events, since building the whole tree first would put no bound on its depth or size."""

    def __init__(self, path: Path | str, events: Iterator[Any]) -> None:
        self._path, self._events = path, events
        self._entries: list[Entry] = []
        self._anchors: dict[str, Any] = {}

    def read(self) -> list[Entry]:
        for event in self._events:
            if isinstance(event, yaml.MappingStartEvent):
                self._mapping(())
            elif isinstance(event, yaml.NodeEvent) and getattr(event, "value", None) != "":
                raise self._error(event, "a parameter file holds `name: value` lines")
        return self._entries

    def _mapping(self, keys: tuple[str, ...]) -> None:
        while not isinstance(key := next(self._events), yaml.MappingEndEvent):
            if not isinstance(key, yaml.ScalarEvent):
                raise self._error(key, "a name must be plain text")
            if len(keys) > _MOST_DEPTH or len(self._entries) > _MOST_ENTRIES:
                raise self._error(key, f"the limits are {_MOST_DEPTH} levels and {_MOST_ENTRIES} names")
            event = next(self._events)
            if isinstance(event, yaml.MappingStartEvent):
                self._mapping((*keys, key.value))
            else:
                self._entries.append(Entry((*keys, key.value), self._value(event, key.value), _line(key)))

    def _value(self, event: Any, name: str) -> Any:
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self._anchors:
                raise self._error(event, f"write out *{event.anchor:.60}: an alias can only repeat a value or a list")
            return self._anchors[event.anchor]
        value: Any
        if isinstance(event, yaml.ScalarEvent):
            value = None if not event.style and event.value in ("", "~", "null", "Null", "NULL") else event.value
        else:
            value = []
            while not isinstance(element := next(self._events), yaml.SequenceEndEvent):
                if not isinstance(element, yaml.ScalarEvent) or len(value) >= limits.MAP_VALUES:
                    raise self._error(element, f"{name:.60} must be a flat list of at most {limits.MAP_VALUES} values")
                value.append(element.value)
        if event.anchor:
            self._anchors[event.anchor] = value
        return value

    def _error(self, event: Any, problem: str) -> InputError:
        return InputError(f"{self._path}, line {_line(event)}: {problem}")


def _line(event: Any) -> int:
    return event.start_mark.line + 1
