"""Which column of a table holds what."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from kviff_ros.io.tables.times import ORDERS, SERIAL, UNITS

Roles = Mapping[str, tuple[str, ...]]
"""The names that a column of each role may have. The first is the documented one, and wins over the others."""

_CHANGED = ("last changed", "last updated")  # As Home Assistant's history has it.
TIME = ("time", "t", "timestamp", "time stamp", "stamp", "datetime", "date time", "seconds", "date", *_CHANGED)
RECEIVER = ("gateway", "gateway id", "gatewayid", "node", "node id", "nodeid", "scanner", "anchor", "entity id")
SENSOR = ("sensor", "sensor id", "sensorid", "sensor name", "receiver", "id", *RECEIVER)
TARGET = ("target", "target id", "targetid", "beacon", "tag", "transmitter")
ADDRESS = ("mac", "mac address", "device", "device id")
"""Names for a tag's column that a logger may also give to the receiver's."""
TAG = ("tag", *TARGET, "tag id", "tagid", *ADDRESS)
MARKS = ("point", "comma")
SKIPPED = ("", "-", "_")

# These count only in a table that has no other name for the role, beside which they often mean something else.
_LAST_RESORT = (*RECEIVER, "state", "tagrssi", "tag rssi", *_CHANGED)
_SYNONYMS = {"sec": "s", "secs": "s", "seconds": "s", "msec": "ms", "millis": "ms", "milliseconds": "ms", "μs": "us"}
_SYNONYMS |= {"usec": "us", "microseconds": "us", "nsec": "ns", "nanoseconds": "ns"}
_FORMS = (*UNITS, SERIAL, *ORDERS, *MARKS)
_HARMLESS = ("m", "metres", "meters", "db", "dbm", "utc", "iso", "unix", "epoch")
_ANGLES, _DEGREES = ("lat", "latitude", "lon", "longitude", "lng", "long"), ("deg", "degrees", "dd", "wgs84")
# Taking these for seconds or for the other files' lengths would go unnoticed, so such a column is not recognised.
_OTHER_TIMES = ("min", "minutes", "h", "hours", "days")
_OTHER_UNITS = (*_OTHER_TIMES, "mm", "cm", "km", "ft", "feet", "in", "deg", "degrees", "rad", "radians", "px")


@dataclass(frozen=True)
class Column:
    """A column's place, its name without decoration, and the unit, date order or decimal mark that it states."""

    index: int
    name: str
    form: str = ""


def find_columns(names: Sequence[str], roles: Roles) -> dict[str, list[Column]]:
    """The columns that have each role. More than one is a tie."""
    columns = [_column(index, name) for index, name in enumerate(names)]
    found = {}
    for role, spellings in roles.items():
        matches = [column for column in columns if column.name in spellings]
        best = [column for column in matches if column.name == spellings[0]]
        usual = [column for column in matches if column.name not in _LAST_RESORT]
        if matches:
            found[role] = best or usual or [min(matches, key=lambda column: spellings.index(column.name))]
    return found


def fold(name: str) -> str:
    """A name without capitals, spaces or a unit in brackets, to compare a header with a sensor's id."""
    return re.sub(r"[(\[][^(\[]*[)\]]$|[\s_]", "", name.casefold())


def stated_mark(name: str) -> str:
    """The decimal mark that a sensor's column states, as in `door:comma`."""
    return next((mark for mark in MARKS if name.endswith(":" + mark)), "")


def without_mark(name: str) -> str:
    return name.removesuffix(":" + stated_mark(name)) if stated_mark(name) else name


def _column(index: int, text: str) -> Column:
    """`Time (ms)`, `time_ms` and `time:ms` are all the column `time` in the form `ms`."""
    name, bracket, note = re.sub(r"[\[{]", "(", text[:200].casefold()).partition("(")
    words, notes = re.findall(r"[^\W_]+", name), re.findall(r"[^\W_]+", note)
    if any(word in _ANGLES for word in words):
        words, notes = ([word for word in each if word not in _DEGREES] for each in (words, notes))
    while len(words) > 1 and _SYNONYMS.get(words[-1], words[-1]) in (*_FORMS, *_HARMLESS):
        notes.append(words.pop())
    notes = [_SYNONYMS.get(word, word) for word in notes]
    form = next((word for word in notes if word in _FORMS), "")
    if bracket and not form and any(word in _OTHER_UNITS for word in notes) and words != ["value"]:
        return Column(index, text)
    return Column(index, " ".join(words), form)
