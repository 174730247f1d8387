"""A checked, unchanging set of parameter values."""

import difflib
import re
from collections.abc import Collection, Iterator, Mapping
from typing import Any

from kviff_ros.core import limits
from kviff_ros.core.errors import InputError
from kviff_ros.parameters.declaration import declarations_of, filled
from kviff_ros.parameters.sections import NodeSection, TrackerSection

TRACKER, NODE = tuple(declarations_of(TrackerSection)), tuple(declarations_of(NodeSection))
DECLARATIONS = {declaration.name: declaration for declaration in (*TRACKER, *NODE)}
PATHS = ("sensors.file", "floor.map", "floor.rooms")
"""The parameters that name a file."""
PER_SENSOR = tuple(
    f"sensors.{name}" for name in ("gain", "background", "noise", "limit", "reception", "smoothing", "delay")
)
"""The parameters that have one value for all sensors, or one each."""


class Parameters(Mapping[str, Any], TrackerSection, NodeSection):
    """Every parameter by its dotted name, with defaults for those not given. Lists are tuples.

    The package's own code reads the typed sections instead, as in `parameters.motion.noise`.

    Raises:
        InputError: A name is unknown, a value is out of range, or two values contradict each other.
    """

    def __init__(self, values: Mapping[str, Any] | None = None) -> None:
        self._values = {name: declaration.default for name, declaration in DECLARATIONS.items()}
        for name, value in (values or {}).items():
            require_known(name, DECLARATIONS)
            self._values[name] = DECLARATIONS[name].check(value)
        vars(self).update(filled(TrackerSection, self._values), **filled(NodeSection, self._values))
        for check in (_check_forms, _check_layout, _check_map):
            check(self)

    __hash__ = None  # type: ignore[assignment]

    def updated(self, changes: Mapping[str, Any]) -> "Parameters":
        """A copy with some values changed."""
        return Parameters({**self._values, **changes})

    def changed(self, also: Collection[str] = ()) -> dict[str, Any]:
        """The values that differ from their defaults, and `also` those of these names."""
        return {name: value for name, value in self.items() if name in also or value != DECLARATIONS[name].default}

    def __getitem__(self, name: str) -> Any:
        return self._values[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)


def require_length(parameters: Parameters, name: str, lengths: set[int], reason: str) -> None:
    """Refuse a list whose length is none of `lengths`."""
    if len(parameters[name]) not in lengths:
        expected = " or ".join(map(str, sorted(lengths)))
        raise InputError(f"{name} has {len(parameters[name])} values but needs {expected}: {reason}")


def require_known(name: str, known: Collection[str]) -> None:
    """Refuse the name of a parameter that there is not, with the one that may have been meant."""
    if name not in known:
        typed = str(name)[:200].lower()
        same_ending = [each for each in known if each.endswith("." + typed.rsplit(".", 1)[-1])]
        nearest = difflib.get_close_matches(typed, same_ending or known, n=1, cutoff=0.0)[0]
        raise InputError(f"unknown parameter {name!r:.80}; the nearest name is {nearest}")


def _check_forms(p: Parameters) -> None:
    if not re.fullmatch(r"auto|cpu|cuda(:\d{1,3})?", p.filter.device):
        raise InputError(f"filter.device must be auto, cpu, cuda or cuda:N, not {p.filter.device!r:.60}")
    require_length(p, "area", {0, 4}, "x_min, y_min, x_max, y_max")
    if p.area and not (p.area[0] < p.area[2] and p.area[1] < p.area[3]):
        raise InputError(f"area must be x_min, y_min, x_max, y_max with each minimum below its maximum: {p.area}")
    require_length(p, "targets.strength", {1, p.targets.count or 1}, "one for all targets, or one each")
    require_length(p, "site.origin", {0, 2}, "latitude, longitude")
    if p.site.origin and abs(p.site.origin[0]) > 90:
        raise InputError(f"site.origin is latitude, longitude, and a latitude is at most 90: {p.site.origin}")
    require_length(p, "targets.shard", {0, 2}, "k, n")
    if p.targets.shard and p.targets.shard[0] >= p.targets.shard[1]:
        raise InputError(f"targets.shard is k, n with k from 0 to n − 1, not {p.targets.shard}")
    require_length(p, "sensors.fading", {0, 2}, "a share and a distance")
    if p.sensors.fading and not (p.sensors.fading[0] <= 0.99 and p.sensors.fading[1] > 0):
        raise InputError(f"sensors.fading is a share up to 0.99 and a distance above 0, not {p.sensors.fading}")
    if p.floor.map and p.floor.topic:
        raise InputError("floor.map and floor.topic each give a floor plan; leave one of them empty")
    if p.sensors.scale != "linear" and min(p.sensors.background, default=0.0) < 0:
        raise InputError(f"sensors.background is a linear amplitude, so at least 0 for {p.sensors.scale} readings")


def _check_layout(p: Parameters) -> None:
    ids = p.sensors.ids
    count = len(ids) or len(p.sensors.x)
    if len(set(ids)) < len(ids):
        raise InputError(f"sensors.ids names {next(i for i in ids if ids.count(i) > 1)!r:.60} twice")
    if any(not 0 < len(i) <= limits.ID_LENGTH for i in ids):
        raise InputError(f"each value of sensors.ids must have 1 to {limits.ID_LENGTH} characters")
    if p.sensors.file and not p.sensors.x:
        return  # The lists are checked once the file has been read in.
    require_length(p, "sensors.x", {0, count}, "one per sensor")
    require_length(p, "sensors.y", {len(p.sensors.x)}, "as many as sensors.x")
    for name in ("sensors.z", "sensors.floor", "sensors.room"):
        require_length(p, name, {0, count}, "one per sensor")
    for name in PER_SENSOR:
        lengths = {1, count or 1, len(DECLARATIONS[name].default)}
        require_length(p, name, lengths, "one for all sensors, or one per sensor of the layout")


def _check_map(p: Parameters) -> None:
    if not any(p[f"map.{part}"] for part in ("origin", "shape", "gain_db", "noise_factor", "visits")):
        return
    require_length(p, "map.origin", {2}, "x, y")
    require_length(p, "map.shape", {2}, "rows, columns")
    cells = p.map.shape[0] * p.map.shape[1]
    if not p.sensors.ids:
        raise InputError("a map needs sensors.ids, which says whose layer is whose")
    cells *= len(p.floor.names) or 1  # A map of several floors has them one after another, within each sensor's part.
    if cells * len(p.sensors.ids) > limits.MAP_VALUES:
        raise InputError(f"map.shape gives {cells} cells a sensor; the limit is {limits.MAP_VALUES} for all sensors")
    require_length(p, "map.gain_db", {0, cells * len(p.sensors.ids)}, "one per sensor and node")
    require_length(p, "map.noise_factor", {0, cells}, "one per node")
    require_length(p, "map.visits", {0, cells}, "one per node")
