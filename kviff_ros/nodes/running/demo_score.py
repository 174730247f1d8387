"""What `kviff demo` prints: the tracker's answers against the run's truth."""

import math
import time
from bisect import bisect_left

import numpy as np
from geometry_msgs.msg import PoseArray
from sensor_msgs.msg import PointCloud2

from kviff_ros.core.estimate import TargetTable
from kviff_ros.core.truth import Truth
from kviff_ros.evaluation.scores import omat
from kviff_ros.io.messages.stamps import to_seconds
from kviff_ros.nodes.common.cdr import first_stamp
from kviff_ros.nodes.common.target_cloud import decode_targets
from kviff_ros.nodes.running.listener import Listener

_DEPTH = 1000
_ROUNDING = 1e-6  # Seconds by which a stamp may differ from the time that it stands for.


class Score:
    """Listens to the tracker's targets, and to the simulator's truth for when each frame was sent.

    What is stamped after `end` belongs to a run's second round, and does not count.
    """

    def __init__(self, listener: Listener, end: float = math.inf) -> None:
        self._node, self._end, self.ended = listener.node, end + _ROUNDING, False
        self._sent: dict[float, float] = {}
        self._answered: dict[float, float] = {}
        self._tables: dict[float, TargetTable] = {}
        self._used: set[float] = set()
        self._node.create_subscription(PoseArray, "kviff_tracker/poses", self._on_poses, _DEPTH, raw=True)
        self._node.create_subscription(PointCloud2, "kviff_tracker/targets", self._on_targets, _DEPTH)

    def __len__(self) -> int:
        """The frames answered so far."""
        return len(self._used)

    def listen_to_truth(self) -> None:
        self._node.create_subscription(PoseArray, "truth", self._on_truth, _DEPTH, raw=True)

    def close(self) -> None:
        for subscription in list(self._node.subscriptions):
            self._node.destroy_subscription(subscription)

    def summary(self, truth: Truth, frames: int, unit: str) -> str:
        scored = _by_name if any(table.names for table in self._tables.values()) else _by_assignment
        lines = [f"Frames tracked: {len(self)} of {frames}", *scored(self._tables, truth, unit)]
        if latencies := self._latencies():
            median, worst = 1000 * np.percentile(latencies, [50, 99])
            lines.append(f"Latency from reading to poses: median {median:.1f} ms, 99th percentile {worst:.1f} ms")
        return "\n".join(lines)

    def _latencies(self) -> list[float]:
        """One message of tags may answer several frames."""
        stamps = sorted(self._answered)
        answers = {frame: bisect_left(stamps, frame) for frame in self._used & self._sent.keys()}
        return [self._answered[stamps[i]] - self._sent[frame] for frame, i in answers.items() if i < len(stamps)]

    def _on_truth(self, data: bytes) -> None:
        self._sent[first_stamp(data) or 0.0] = time.monotonic()

    def _on_poses(self, data: bytes) -> None:
        self._answered.setdefault(first_stamp(data) or 0.0, time.monotonic())

    def _on_targets(self, cloud: PointCloud2) -> None:
        stamp = to_seconds(cloud.header.stamp.sec, cloud.header.stamp.nanosec)
        self.ended |= stamp > self._end - 2 * _ROUNDING
        if stamp <= self._end and stamp not in self._tables:
            self._tables[stamp] = decode_targets(cloud)
            self._used |= {stamp, *self._tables[stamp].times.tolist()}


def _by_name(tables: dict[float, TargetTable], truth: Truth, unit: str) -> list[str]:
    """Each estimate of a tag counts once, against where that tag was at its newest reading."""
    tracks: dict[str, dict[float, object]] = {}
    for table in tables.values():
        for name, stamp, position in zip(table.names or (), table.times.tolist(), table.positions, strict=True):
            if name in truth:  # Passers-by have none.
                tracks.setdefault(name, {})[stamp] = position
    offsets = [np.array(list(track.values())) - truth[name].at(np.array(list(track))) for name, track in tracks.items()]
    errors = np.linalg.norm(np.concatenate(offsets), axis=1)
    figures = f"median {np.nanmedian(errors):.3g} {unit}, mean {np.nanmean(errors):.3g} {unit}"
    return [f"Tags tracked: {len(tracks)} of {len(truth)}", f"Position error, matched by name: {figures}"]


def _by_assignment(tables: dict[float, TargetTable], truth: Truth, unit: str) -> list[str]:
    if not tables:
        return []
    places = np.stack([path.at(np.array(list(tables))) for path in truth.values()], axis=1)
    pairs = [(t.positions, true[np.isfinite(true[:, 0])]) for t, true in zip(tables.values(), places, strict=True)]
    lines = []
    if errors := [omat(found, true) for found, true in pairs if len(true) and len(found)]:
        lines.append(f"Mean position error (OMAT): {np.mean(errors):.3g} {unit}".rstrip())
    if (right := np.mean([len(true) == len(found) for found, true in pairs])) < 1:
        lines.append(f"Frames with the right number of targets: {right:.0%}")
    return lines
