"""Several recordings and their truths, put one after another on one clock."""

import pathlib
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import cycle

import numpy as np

from kviff_ros.core.errors import InputError
from kviff_ros.core.faults import Faults
from kviff_ros.core.names import name_matcher
from kviff_ros.core.readings import Readings
from kviff_ros.core.truth import UNNAMED, Path, Truth
from kviff_ros.io.source import read_recording
from kviff_ros.parameters.parameters import Parameters

_PAUSE = 3600.0  # Seconds between recordings whose clocks overlap, so that no walk continues another.
_STEP = 1.0  # Seconds. `Path.at` bridges a gap this short, whatever the rest of the path is like.


def read_walks(
    paths: Sequence[pathlib.Path], truths: Sequence[Truth], parameters: Parameters, faults: Faults, columns: str | None
) -> tuple[Iterable[Readings], Truth | None]:
    """Recordings as one, and its truth. There is no truth, one for all, or one for each."""
    if len(paths) == 1:
        return read_recording(paths[0], parameters, faults, columns), truths[0] if truths else None
    targets = parameters.targets
    # A file's only tag keeps its name if tags are selected, and the one shard of one selects them all.
    selecting = parameters.updated({"targets.shard": targets.shard or (0, 1)})
    walks = []
    for path, truth in zip(paths, cycle(truths or [{}])):
        if not (recording := list(read_recording(path, selecting, faults, columns))):
            raise InputError(f"{path} holds no readings")
        times = np.array([readings.time for readings in recording])
        if truth and not any(each.covers(times).any() for each in truth.values()):
            raise InputError(f"its truth covers none of {path}; are the files in one order, and on one clock?")
        walks.append((recording, truth))
    recording, truth = one_after_another(walks)
    tags = {tag for readings in recording for tag in readings.tags or ()}
    if len(tags) == 1 and not (targets.mode == "tagged" or targets.tags or targets.shard):
        recording = [replace(readings, tags=None) for readings in recording]  # One target, as in a single file.
    return recording, truth or None


def one_after_another(walks: Sequence[tuple[list[Readings], Truth]]) -> tuple[list[Readings], Truth]:
    """Join recordings, none of which is empty. One that starts before another has ended is moved, with its truth."""
    joined: list[Readings] = []
    parts: dict[str, list[Path]] = defaultdict(list)
    latest = -np.inf
    for recording, truth in sorted(walks, key=lambda walk: walk[0][0].time):
        times = [readings.time for readings in recording]
        start, end = min(times), max(times)
        shift = 0.0 if start > latest else float(np.ceil(latest - start + _PAUSE))
        latest = end + shift
        joined += (replace(readings, time=readings.time + shift) for readings in recording)
        tags = {str(tag) for readings in recording for tag in readings.tags or ()}
        if list(truth) == [UNNAMED] and len(tags) == 1:
            truth = {min(tags): truth[UNNAMED]}
        heard = set(map(name_matcher(truth), tags))
        truth = {name: path for name, path in truth.items() if name in heard} or truth
        known = name_matcher(parts)
        for name, path in truth.items():
            if len((part := _between(path, start, end)).times):
                stops = None if part.stops is None else part.stops + shift
                parts[known(name)].append(replace(part, times=part.times + shift, stops=stops))
    return joined, {name: _chained(each) for name, each in parts.items()}


def _between(path: Path, start: float, end: float) -> Path:
    """The part of a path that a recording covers."""
    if path.stops is None:
        return _sampled(path, path.times.clip(start, end))
    path = path.take(((path.stops[:, 1] >= start) & (path.stops[:, 0] <= end)).repeat(2))
    times = path.times.clip(start, end)
    return replace(path, times=times, stops=times.reshape(-1, 2))


def _sampled(path: Path, times: np.ndarray) -> Path:
    """A walk through those of the times at which the path is known."""
    times = np.unique(times)
    times = times[path.covers(times)]
    floors, rooms = (names.tolist() for names in path.labels_at(times))
    return Path(times, path.at(times), None, path.floors and tuple(floors), path.rooms and tuple(rooms))


def _chained(parts: list[Path]) -> Path:
    """One target's parts as one path. Unless all are stops, those with long steps are filled in."""
    stand = all(part.stops is not None for part in parts)
    if not stand and len(parts) > 1:
        parts = [_filled(part) for part in parts]
    times = np.concatenate([part.times for part in parts])
    floors = tuple(name for part in parts for name in part.floors or [""] * len(part.times))
    rooms = tuple(name for part in parts for name in part.rooms or [""] * len(part.times))
    positions = np.concatenate([part.positions for part in parts])
    stops = times.reshape(-1, 2) if stand else None
    return Path(times, positions, stops, floors if any(floors) else None, rooms if any(rooms) else None)


def _filled(path: Path) -> Path:
    starts = path.times[:-1]
    steps = np.diff(path.times)
    gaps = (steps > 2 * _STEP) & path.covers(starts + steps / 2)
    between = [np.arange(start, start + step, _STEP) for start, step in zip(starts[gaps], steps[gaps], strict=True)]
    return _sampled(path, np.concatenate([path.times, *between]))
