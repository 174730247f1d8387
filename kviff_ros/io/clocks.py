"""Finding the sensors whose clocks are off, from the stamps of a recording alone, and taking their delays out.

Two things give such a sensor away. Its readings last as long as the others' but start and end later, or earlier. And
where sensors hear the same packets, its stamps meet theirs at one lag and at no other, which also gives that lag to a
few milliseconds. Live, `io.messages.arrivals` has the times of arrival to go by instead.
"""

from collections.abc import Iterator, Mapping, Sequence
from itertools import repeat
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kviff_ros.core import limits
from kviff_ros.core.faults import Faults
from kviff_ros.core.readings import Array, Index, Mask, Readings
from kviff_ros.io.messages.arrivals import TOLERANCE, describe_offsets
from kviff_ros.parameters.parameters import Parameters

_KEPT = 250_000  # Stamps that are held for all sensors together.
_FEWEST = 12  # Stamps that a sensor needs to be judged.
_STRAYS = 2  # Stamps at each end that may lie far from a sensor's others without moving its start or its end.
_GAPS = 4  # Usual gaps between its readings by which a sensor may start or end apart from the others by chance.
_HANDOVER = 0.1  # The share of its time that a tag may take to pass from some sensors to others.
_RESOLUTIONS = (0.002, 0.01, 0.05)  # Seconds within which the stamps of one packet may lie. The finest that serves.
_PEERS, _PROBES, _NEIGHBOURS = 8, 128, 256  # Sensors to compare with, stamps to try, and theirs on each side of one.
_MOST_SEARCHED = 64  # sensors


def estimate_delays(times: Array, sensors: "NDArray[np.integer[Any]]", count: int) -> Array:
    """The (count,) seconds by which each sensor's stamps are late, from each reading's stamp and sensor row.

    It is 0 for those that keep the clock of most, and wherever the stamps do not tell.
    """
    order = np.lexsort((times, sensors))
    each = np.split(times[order], np.searchsorted(sensors[order], np.arange(1, count)))
    stamps = {row: distinct for row, own in enumerate(each) if len(distinct := np.unique(own)) >= _FEWEST}
    delays = np.zeros(count)
    if len(stamps) > 1:
        delays[list(stamps)] = _delays(list(stamps.values()))
    return delays.round(3)


class ClockCheck:
    """`estimate_delays` on a stream of any length, for `read_recording`. It keeps each sensor's first and last stamps.

    Args:
        correct: Whether to have the delays removed, or only to report them.
    """

    def __init__(self, faults: Faults, correct: bool = True) -> None:
        self._faults, self._correct = faults, correct
        self._rows: dict[str, int] = {}
        self._parts: list[tuple[Array, Index]] = [(np.empty(0), np.empty(0, np.intp))]
        self._held = 0

    def note(self, times: Array, sensors: NDArray[np.object_]) -> None:
        names = sensors.tolist()
        for name in sorted(set(names) - self._rows.keys())[: limits.SENSORS - len(self._rows)]:
            self._rows[name] = len(self._rows)
        rows = np.fromiter(map(self._rows.get, names, repeat(-1)), np.intp, len(names))
        self._parts.append((times[rows >= 0], rows[rows >= 0]))
        self._held += len(names)
        if self._held > 2 * _KEPT:
            self._thin()

    def delays(self) -> dict[str, float]:
        self._thin()
        found = estimate_delays(*self._parts[0], len(self._rows)).tolist()
        delays = {name: found[row] for name, row in self._rows.items() if found[row]}
        if delays:
            outcome = "corrected, as sensors.delay would" if self._correct else "sensors.delay corrects that"
            self._faults.report("clock offset", f"{describe_offsets(delays)}; {outcome}", len(delays))
        return delays if self._correct else {}

    def _thin(self) -> None:
        times, rows = (np.concatenate(column) for column in zip(*self._parts, strict=True))
        order = np.lexsort((times, rows))
        times, rows = times[order], rows[order]
        distinct = (np.diff(times, prepend=np.nan) != 0) | (np.diff(rows, prepend=-1) != 0)
        times, rows = times[distinct], rows[distinct]
        index = np.arange(len(rows))
        early = index - np.searchsorted(rows, rows) < _KEPT // max(len(self._rows), 1)
        kept = early | (np.searchsorted(rows, rows, "right") - index <= _STRAYS + 1)
        self._parts, self._held = [(times[kept], rows[kept])], int(kept.sum())


def _delays(stamps: list[Array]) -> Array:
    slack = np.array([max(TOLERANCE, _GAPS * _usual_gap(own)) for own in stamps])
    first = np.array([own[own >= own[_STRAYS] - gap][0] for own, gap in zip(stamps, slack, strict=True)])
    last = np.array([own[own <= own[-1 - _STRAYS] + gap][-1] for own, gap in zip(stamps, slack, strict=True)])

    def in_step_with(row: int) -> Mask:
        return np.maximum(np.abs(first - first[row]), np.abs(last - last[row])) <= np.maximum(slack, slack[row])

    group = max(map(in_step_with, np.lexsort((first, slack))), key=np.count_nonzero)
    starts, ends = first - np.median(first[group]), last - np.median(last[group])
    slack = np.maximum(slack, np.median(slack[group]))
    shifted = (np.abs(starts - ends) <= 2 * slack) & (np.minimum(np.abs(starts), np.abs(ends)) > slack)
    shifted &= (starts * ends > 0) & (last - first > 2 * slack) & (2 * group.sum() > len(stamps)) & ~group
    # One that takes over just as the others fall silent may simply be in the next room.
    shifted &= np.abs(np.abs(starts) - (last - first)) > slack + _HANDOVER * (last - first)
    delays = np.where(shifted, (starts + ends) / 2, 0.0)

    peers = sorted(np.flatnonzero(group), key=lambda row: (-len(stamps[row]), first[row]))[:_PEERS]
    if (resolution := _resolution([stamps[row] for row in peers])) is None:
        return delays
    searched = 0
    for row, own in enumerate(stamps):
        packets = _packets([stamps[peer] for peer in peers if peer != row], resolution)
        if (shifted[row] or _share_met(own, packets, resolution) < 0.5) and searched < _MOST_SEARCHED:
            searched += 1
            if shifted[row]:
                lag = _lag(own, packets, delays[row], resolution, slack[row])
            else:
                lags = (_lag(own, packets, guess, resolution) for guess in (0.0, starts[row], ends[row]))
                lag = next((lag for lag in lags if lag is not None), None)
            if lag is not None:
                delays[row] = lag if abs(lag) > TOLERANCE else 0.0
    return delays


def _usual_gap(stamps: Array) -> float:
    """The mean gap without pauses. A median would be the gap within a burst."""
    gaps = np.sort(np.diff(stamps))
    return float(gaps[: int(0.95 * len(gaps))].mean())


def _packets(stamps: list[Array], resolution: float) -> Array:
    """The times at which any of the sensors heard something."""
    times = np.sort(np.concatenate(stamps))
    return times[np.diff(np.floor((times - times[0]) / (2 * resolution)), prepend=-1) > 0]


def _probes(stamps: Array) -> Array:
    return stamps[: 4 * _PROBES][:: -(-min(len(stamps), 4 * _PROBES) // _PROBES)]


def _share_met(stamps: Array, packets: Array, resolution: float) -> float:
    probes = _probes(stamps)
    return float(np.mean(np.searchsorted(packets, probes - resolution) < np.searchsorted(packets, probes + resolution)))


def _resolution(peers: list[Array]) -> float | None:
    """How closely sensors on one clock stamp the same packet. None if they do not hear the same packets."""
    for resolution in _RESOLUTIONS if len(peers) > 1 else ():
        others = (_packets(peers[:row] + peers[row + 1 :], resolution) for row in range(len(peers)))
        if np.median([_share_met(own, packets, resolution) for own, packets in zip(peers, others, strict=True)]) > 0.7:
            return resolution
    return None


def _lag(stamps: Array, packets: Array, guess: float, resolution: float, within: float | None = None) -> float | None:
    """The peak of the cross-correlation: the highest `within` a known distance of a guess, or else one near the guess
    that stands clear of every other."""
    probes = _probes(stamps)
    near = np.searchsorted(packets, probes - guess)[:, None] + np.arange(-_NEIGHBOURS, _NEIGHBOURS)
    lags = np.sort((probes[:, None] - packets[near.clip(0, len(packets) - 1)])[(near >= 0) & (near < len(packets))])
    starts, ends = np.searchsorted(lags, lags - resolution), np.searchsorted(lags, lags + resolution, "right")
    votes = ends - starts
    distance = np.abs(lags - guess)
    if within is not None:  # Regular packets meet at every multiple of their period, and then the nearest is taken.
        votes = np.where(distance <= within, votes - np.sqrt(votes) * distance / within, 0)
    best = votes.argmax()
    rival = votes[np.abs(lags - lags[best]) > 4 * resolution].max(initial=0) if within is None else 0
    # Counts vary by about their square root, so chance leaves the best within a few of those of the runner-up.
    if votes[best] < max(len(probes) / 3, rival + 3 * np.sqrt(rival + 1)):
        return None
    return float(np.median(lags[starts[best] : ends[best]]))


class Delays:
    """The seconds by which each sensor's stamps are late, as in `sensors.delay`: by id, and `common` for any other."""

    def __init__(self, by_sensor: Mapping[Any, float], common: float = 0.0, layout: Sequence[str] = ()) -> None:
        self._by_sensor, self._common, self._layout = by_sensor, common, layout
        self._any = bool(common) or any(by_sensor.values())

    @classmethod
    def of(cls, parameters: Parameters) -> "Delays":
        sensors = parameters.sensors
        if len(sensors.delay) == 1:
            return cls({}, sensors.delay[0])
        return cls({name: sensors.delay[row] for name, row in sensors.rows().items()}, 0.0, sensors.names)

    def removed(self, times: Array, sensors: Sequence[Any] | NDArray[np.object_]) -> Array:
        """Corrected stamps are rounded to the microsecond, so that they meet those of other sensors again."""
        if not self._any:
            return times
        delays = np.array([self._by_sensor.get(sensor, self._common) for sensor in sensors])
        return np.where(delays == 0, times, np.round(times - delays, 6))

    def split(self, readings: Readings) -> Iterator[Readings]:
        """One message's readings at their corrected stamps, which may differ."""
        if not self._any:
            yield readings
            return
        count, ids = len(readings.values), readings.ids
        if ids is None and readings.positions is None and count == len(self._layout):
            ids = tuple(self._layout)
        times = self.removed(np.full(count, readings.time), ids or [None] * count)
        for time in np.unique(times).tolist():
            rows = np.flatnonzero(times == time)
            chosen, tags = (names and tuple(names[row] for row in rows) for names in (ids, readings.tags))
            positions = None if readings.positions is None else readings.positions[rows]
            yield Readings(time, readings.values[rows], chosen, positions, tags)
