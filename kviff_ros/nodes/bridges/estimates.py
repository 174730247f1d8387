"""What the bridge tells the broker: each tag's estimate when it changes, and that it has gone."""

import json
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from kviff_ros.core.errors import InputError
from kviff_ros.core.estimate import TargetTable, ellipses
from kviff_ros.core.faults import Faults
from kviff_ros.core.tags import TagSelection
from kviff_ros.io.geodesy import LocalFrame
from kviff_ros.models.site import floor_names
from kviff_ros.nodes.bridges import home_assistant
from kviff_ros.nodes.bridges.connection import Connection
from kviff_ros.nodes.bridges.topics import Topics, checked
from kviff_ros.parameters.parameters import Parameters

FIRST_WAIT = 10.0  # Seconds of listening before any tag is called away: two of ESPresense's reports.


class Estimates:
    """Compares the trackers' targets with what the broker has been told. Positions are never retained there.

    A tag is away if no tracker has it and the bridge has listened for `targets.timeout` without hearing it. Time
    without a broker, or between two runs, does not count. So neither an outage nor a restart makes a tag leave.

    Attributes:
        sent: The estimates published so far.
    """

    def __init__(self, values: Mapping[str, Any], site: Parameters, topics: Topics, faults: Faults) -> None:
        self.sent = 0
        self._topics = topics
        self._faults = faults
        self._origin = site.site.origin
        self._timeout = site.targets.timeout
        self._has_floors = len(floor_names(site)) > 1
        self._follows = TagSelection(site.targets.tags)
        self._discovery = ""
        if values["mqtt.discovery"]:
            if not site.targets.tags:
                raise InputError("mqtt.discovery needs targets.tags, or Home Assistant gets every phone that passes by")
            self._discovery = checked(values["mqtt.discovery_prefix"].rstrip("/"), "mqtt.discovery_prefix")
        self._told: dict[str, dict[str, Any]] = {}
        self._announced: set[str] = set()
        self._listened = 0.0  # Seconds with a subscription.
        self._first_wait = min(FIRST_WAIT, self._timeout)
        self._deadlines = dict.fromkeys(self._follows.exact, self._first_wait)  # When each tag is away, by `_listened`.
        self._last_look = math.inf
        self._session = 0
        self._repeated = -math.inf

    def hear(self, tags: Iterable[str]) -> None:
        self._deadlines |= dict.fromkeys(tags, self._listened + self._timeout)

    def state(self) -> dict[str, Any]:
        """For how many more seconds each tag counts as present, and the devices that Home Assistant has."""
        left = {name: deadline - self._listened for name, deadline in self._deadlines.items()}
        return {"seconds left": left, "announced": sorted(self._announced)}

    def restore(self, state: Mapping[str, Any]) -> None:
        announced = set(filter(self._follows, state["announced"])) if self._discovery else set()
        left = {name: seconds for name, seconds in state["seconds left"].items() if self._follows(name)}
        left = dict.fromkeys(announced, 0.0) | left
        self._deadlines |= {name: max(self._first_wait, min(self._timeout, left[name])) for name in left}
        self._announced = announced

    def publish(self, connection: Connection, tables: Sequence[TargetTable] | None, now: float) -> None:
        """Send what has changed, or everything to a broker that may have restarted.

        `tables` is None while no tracker works, and `now` is monotonic seconds.
        """
        if not connection.subscribed:
            self._last_look = math.inf
            return
        self._listened += max(now - self._last_look, 0.0)
        self._last_look = now
        if tables is None:
            self._repeated = -math.inf
            return
        new_session, self._session = connection.sessions != self._session, connection.sessions
        if again := new_session or bool(self._discovery and now - self._repeated >= home_assistant.REPEAT):
            self._repeated = now
        for name in self._announced if new_session else ():
            self._announce(connection, name)
        changed = self._update(tables)
        for name in list(self._told) if again else changed:
            if self._discovery and name not in self._announced:
                self._add_device(connection, name)
            connection.publish(self._topics.target(name), json.dumps(self._told[name], ensure_ascii=False))
            self.sent += 1
            if not (self._told[name]["present"] or name in self._announced or name in self._follows.exact):
                del self._told[name]

    def _update(self, tables: Sequence[TargetTable]) -> list[str]:
        """Take in the tables, and return the names that have to be sent."""
        changed: list[str] = []
        tracked: set[str] = set()
        for table in tables:
            names, times = table.names or [str(number) for number in table.ids], table.times.tolist()
            tracked.update(names)
            told = (self._told.get(name) for name in names)
            rows = [i for i, last in enumerate(told) if not (last and last["present"] and last["time"] == times[i])]
            for row, estimate in zip(rows, describe(table, rows, self._origin) if rows else (), strict=True):
                self._told[names[row]] = {"tag": names[row], "present": True, **estimate}
                changed.append(names[row])
        expected = self._deadlines.keys() | {name for name, last in self._told.items() if last["present"]}
        self._deadlines = {name: deadline for name, deadline in self._deadlines.items() if deadline > self._listened}
        for name in expected - tracked - self._deadlines.keys():
            self._told[name] = (self._told.get(name) or {"tag": name, **self._unknown()}) | {"present": False}
            changed.append(name)
        return list(dict.fromkeys(changed))

    def _unknown(self) -> dict[str, None]:
        """The keys of an estimate, for a tag that has had none."""
        table = TargetTable.of([0], np.zeros((1, 5)), np.zeros((1, 4, 4)), 0.0)
        return dict.fromkeys([*describe(table, [0], self._origin)[0], *["floor"] * self._has_floors])

    def _add_device(self, connection: Connection, name: str) -> None:
        if len(self._announced) < home_assistant.MOST_DEVICES:
            self._announced.add(name)
            self._announce(connection, name)
        else:
            limit = home_assistant.MOST_DEVICES
            self._faults.report("not announced", f"Home Assistant has been given {limit} tags; narrow targets.tags")

    def _announce(self, connection: Connection, name: str) -> None:
        for topic, payload in home_assistant.announcements(name, self._topics, self._discovery, self._has_floors):
            connection.publish(topic, payload, retain=True)


def describe(table: TargetTable, rows: list[int], origin: Sequence[float]) -> list[dict[str, Any]]:
    """Some rows as JSON objects. JSON has no NaN, so what is not known is null."""
    columns = {name: column[rows] for name, column in table.numbers().items() if name != "strength"}
    columns["radius"] = ellipses(table.covariances[rows])[:, 0]
    if origin:
        columns["lat"], columns["lon"] = LocalFrame(origin).to_lat_lon(columns["x"], columns["y"])
    outside = columns["inside"] < 0.5
    columns["room_probability"][outside] = np.nan
    plain = {key: [v if math.isfinite(v) else None for v in column.tolist()] for key, column in columns.items()}
    plain["room"] = [
        table.rooms[row] if table.rooms and not out else None for row, out in zip(rows, outside, strict=True)
    ]
    if table.floors is not None:
        plain["floor"] = [table.floors[row] for row in rows]
    return [dict(zip(plain, row, strict=True)) for row in zip(*plain.values(), strict=True)]
