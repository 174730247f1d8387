"""What the bridge tells the broker: each tag's estimate when it changes, and that it has gone."""

import json
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from kviff_ros.core.errors import InputError
from kviff_ros.core.estimate import TargetTable
from kviff_ros.core.faults import Faults
from kviff_ros.io.geodesy import LocalFrame
from kviff_ros.nodes.bridges import home_assistant
from kviff_ros.nodes.bridges.connection import Connection
from kviff_ros.nodes.bridges.topics import Topics, checked
from kviff_ros.nodes.common.ellipses import ellipses
from kviff_ros.parameters.parameters import Parameters

ONLINE, OFFLINE = "online", "offline"


class Estimates:
    """Compares the trackers' targets with what the broker has been told. Positions are never retained there.

    Attributes:
        sent: The estimates published so far.
    """

    def __init__(self, values: Mapping[str, Any], site: Parameters, topics: Topics, faults: Faults) -> None:
        self._topics, self._faults, self.sent = topics, faults, 0
        self._origin = site.site.origin
        self._discovery = ""
        if values["mqtt.discovery"]:
            if not site.targets.tags:
                raise InputError("mqtt.discovery needs targets.tags, or Home Assistant gets every phone that passes by")
            self._discovery = checked(values["mqtt.discovery_prefix"].rstrip("/"), "mqtt.discovery_prefix")
        self._told: dict[str, dict[str, Any]] = {}
        self._announced: set[str] = set()
        self._session, self._status, self._repeated = 0, "", -math.inf

    def publish(self, connection: Connection, tables: Sequence[TargetTable], tracking: bool, now: float) -> None:
        """Send what has changed, or everything to a broker that may have restarted. `now` is monotonic seconds."""
        if not connection.subscribed:
            return
        new_session, self._session = connection.sessions != self._session, connection.sessions
        if (status := ONLINE if tracking else OFFLINE) != self._status or new_session:
            self._status = status
            connection.publish(self._topics.status, status, retain=True)
        if again := new_session or bool(self._discovery and now - self._repeated >= home_assistant.REPEAT):
            self._repeated = now
        for name in self._announced if new_session else ():
            self._announce(connection, name)
        for name in self._update(tables, again):
            if self._discovery and name not in self._announced:
                self._add_device(connection, name)
            connection.publish(self._topics.target(name), json.dumps(self._told[name], ensure_ascii=False))
            self.sent += 1
            if not (self._told[name]["present"] or name in self._announced):
                del self._told[name]

    def _update(self, tables: Sequence[TargetTable], again: bool) -> list[str]:
        """Take in the tables, and return the names that have to be sent."""
        changed: list[str] = []
        present: set[str] = set()
        for table in tables:
            names, times = table.names or [str(number) for number in table.ids], table.times.tolist()
            present.update(names)
            told = (self._told.get(name) for name in names)
            rows = [i for i, last in enumerate(told) if not (last and last["present"] and last["time"] == times[i])]
            for row, estimate in zip(rows, describe(table, rows, self._origin), strict=True):
                self._told[names[row]] = {"tag": names[row], "present": True, **estimate}
                changed.append(names[row])
        for name in self._told.keys() - present:
            if self._told[name]["present"]:
                self._told[name]["present"] = False
                changed.append(name)
        return list(self._told if again else dict.fromkeys(changed))

    def _add_device(self, connection: Connection, name: str) -> None:
        if len(self._announced) < home_assistant.MOST_DEVICES:
            self._announced.add(name)
            self._announce(connection, name)
        else:
            limit = home_assistant.MOST_DEVICES
            self._faults.report("not announced", f"Home Assistant has been given {limit} tags; narrow targets.tags")

    def _announce(self, connection: Connection, name: str) -> None:
        for topic, payload in home_assistant.announcements(name, self._topics, self._discovery):
            connection.publish(topic, payload, retain=True)


def describe(table: TargetTable, rows: list[int], origin: Sequence[float]) -> list[dict[str, Any]]:
    """Some rows as JSON objects. JSON has no NaN, so what is not known is null."""
    (x, y), (vx, vy) = table.positions[rows].T, table.velocities[rows].T
    var_x, cov_xy, _, var_y = table.covariances[rows].reshape(-1, 4).T
    columns = {"time": table.times[rows], "x": x, "y": y, "radius": ellipses(table.covariances[rows])[:, 0]}
    columns |= {"var_x": var_x, "cov_xy": cov_xy, "var_y": var_y, "vx": vx, "vy": vy}
    if origin:
        columns["lat"], columns["lon"] = LocalFrame(origin).to_lat_lon(x, y)
    probabilities = table.room_probabilities
    columns["room_probability"] = np.full(len(rows), np.nan) if probabilities is None else probabilities[rows]
    plain = {key: [v if math.isfinite(v) else None for v in column.tolist()] for key, column in columns.items()}
    plain["room"] = [table.rooms[row] if table.rooms else None for row in rows]
    return [dict(zip(plain, row, strict=True)) for row in zip(*plain.values(), strict=True)]
