"""The latest estimate of every live tag. An `Estimate` holds only the tags that its update heard."""

import math
from dataclasses import fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kviff_ros.core.estimate import Estimate, TargetTable
from kviff_ros.core.readings import Array

PARTICLES = 32  # Kept of each tag: enough to show the shape of its cloud.
LATE = 5.0  # Seconds by which an estimate may trail an earlier one. If it is more, that one's stamp was wrong.
CLOUDS = ("particles", "predicted", "kalman")  # The updated ensemble, and the stages that it went through.
_TEXTS = ("names", "rooms", "floors")
Columns = dict[str, NDArray[Any]]


class LiveTags:
    """`add` costs in proportion to the tags heard. Only `at` goes through all of them.

    `now` is any clock in seconds. It stands in for the stamps after the last estimate, so that tags time out even if
    no reading ever comes again.
    """

    def __init__(self, timeout: float) -> None:
        self._timeout = timeout
        self._parts: list[Columns] = []
        self._gone: list[int] = []
        self._newest, self._added = -math.inf, 0.0

    def add(self, estimate: Estimate, now: float) -> None:
        self._gone += estimate.gone
        self._newest, self._added = self._newest if self.trails(estimate) else estimate.time, now
        if len(table := estimate.table):
            columns = {column.name: getattr(table, column.name) for column in fields(table)}
            part = {k: np.array(v, object if k in _TEXTS else None) for k, v in columns.items() if v is not None}
            part["inside"] = np.broadcast_to(part["inside"], len(table))
            for name, cloud in clouds_of(estimate, PARTICLES).items():
                part[name] = cloud[:, np.arange(PARTICLES) % cloud.shape[1]].astype(np.float32)
            self._parts.append(part)

    def trails(self, estimate: Estimate) -> bool:
        """Whether it is a little older than the newest, which then stays the newest."""
        return 0 < self._newest - estimate.time <= LATE

    def clear(self) -> None:
        self._parts, self._gone, self._newest = [], [], -math.inf

    def at(self, now: float) -> tuple[TargetTable, dict[str, Array]]:
        """The live tags in order of id, and their (tags, `PARTICLES`, 2) clouds. NaN is a stage not kept."""
        if not self._parts:
            return TargetTable.empty(), {}
        columns = self._parts[0] if len(self._parts) == 1 else _latest(self._parts)
        live = columns["times"] >= self._newest + max(now - self._added, 0.0) - self._timeout
        live &= columns["times"] <= self._newest + LATE
        if self._gone:
            live &= ~np.isin(columns["ids"], self._gone)
        if not live.all() or (np.diff(columns["ids"]) < 0).any():
            rows = np.flatnonzero(live)[np.argsort(columns["ids"][live], kind="stable")]
            columns = {name: column[rows] for name, column in columns.items()}
        self._parts, self._gone = [columns], []
        table: dict[str, Any] = {k: v.tolist() if k in _TEXTS else v for k, v in columns.items() if k not in CLOUDS}
        return TargetTable(**table), {name: columns[name] for name in CLOUDS if name in columns}


def clouds_of(estimate: Estimate, most: int) -> dict[str, Array]:
    """Up to `most` particles of each target, as (targets, particles, 2), for those of `CLOUDS` that it has."""
    clouds = {name: stage[:most].transpose(0, 1).cpu().numpy() for name, stage in estimate.stages.items()}
    return {name: cloud + estimate.origin for name, cloud in clouds.items()} | {"particles": estimate.particles(most)}


def _latest(parts: list[Columns]) -> Columns:
    """Each name's last row. By name, because a tag that the tracker has started afresh has a new id."""
    for part in parts:
        for name in parts[-1].keys() - part.keys():  # A listener has come since.
            part[name] = np.full_like(part["particles"], np.nan)
    joined = {name: np.concatenate([part[name] for part in parts]) for name in parts[-1]}
    last = dict(zip(joined["names"].tolist(), range(len(joined["names"])), strict=True))
    rows = np.fromiter(last.values(), np.intp, len(last))
    return {name: column[rows] for name, column in joined.items()}
