"""tf without ROS: where one coordinate frame is in another at a given time."""

import math
from bisect import bisect_left
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import numpy as np

from kviff_ros.core.faults import Faults
from kviff_ros.core.readings import Array
from kviff_ros.io.messages.stamps import to_seconds

MOST_FRAMES = 1024
WAIT = 2.0  # Seconds that a cloud should wait for its transform: two periods of a GPS.
_MOST_POSES = 1024  # Of one frame: tf2's ten seconds at 100 Hz. A slower frame is remembered for longer.
_RESTART = 1.0  # Seconds. A stamp further back than this is a clock that began again, not a late message.
_ROUNDING = 1e-6  # Seconds by which two floats of one stamp may differ.

Pose = tuple[float, ...]
"""x, y, z and a unit quaternion's x, y, z, w."""


class NoTransform(LookupError):
    """The message says why.

    Attributes:
        ahead: Seconds by which the time asked for is past the newest transform. NaN if that is not the reason.
    """

    def __init__(self, message: str, ahead: float = math.nan) -> None:
        super().__init__(message)
        self.ahead = ahead


@dataclass
class _Link:
    """A frame's poses in its parent, in order of time."""

    parent: str
    static: bool
    times: list[float] = field(default_factory=list)
    poses: list[Pose] = field(default_factory=list)


class TransformBuffer:
    """The tree of frames. As in tf2, a pose is interpolated between two stamps and never extrapolated."""

    def __init__(self, faults: Faults) -> None:
        self._faults = faults
        self._links: dict[str, _Link] = {}
        self._missed: set[str] = set()

    def add(self, message: Any, static: bool) -> None:
        """Take in a tf2_msgs/TFMessage. A transform that is of no use is reported."""
        for stamped in message.transforms:
            self._add(stamped, static)

    def ready(self, source: str, target: str, time: float) -> bool:
        """Whether there is no point in waiting before `lookup`. A frame that it has missed is waited for no more,
        until its transforms are nearly up to date."""
        try:
            self._poses(target, source, time)
        except NoTransform as error:
            return not error.ahead < WAIT and (source in self._missed or len(self._missed) >= MOST_FRAMES)
        return True

    def _add(self, stamped: Any, static: bool) -> None:
        parent, child = stamped.header.frame_id.lstrip("/"), stamped.child_frame_id.lstrip("/")
        shift, turn = stamped.transform.translation, stamped.transform.rotation
        norm = math.hypot(turn.x, turn.y, turn.z, turn.w)
        if not (parent and child != parent and child and abs(norm - 1) < 0.1 and math.hypot(*_xyz(shift)) < 1e12):
            needs = "needs two different frames, a finite translation and a unit quaternion"
            self._faults.report("bad transform", f"the transform of {child!r:.80} in {parent!r:.80} {needs}")
            return
        time = 0.0 if static else to_seconds(stamped.header.stamp.sec, stamped.header.stamp.nanosec)
        link = self._links.pop(child, None)  # Put back last, so that the longest unheard comes first.
        if link is None or (link.parent, link.static) != (parent, static) or time < link.times[-1] - _RESTART:
            link = _Link(parent, static)
        self._links[child] = link
        index = bisect_left(link.times, time)
        same = slice(index, index + (link.times[index : index + 1] == [time]))
        link.times[same], link.poses[same] = [time], [(*_xyz(shift), *(q / norm for q in (*_xyz(turn), turn.w)))]
        del link.times[:-_MOST_POSES], link.poses[:-_MOST_POSES]
        if len(self._links) > MOST_FRAMES:
            oldest = min(self._links, key=lambda name: self._links[name].static)  # A static one never comes again.
            del self._links[oldest]
            self._faults.report("too many frames", f"tf has more than {MOST_FRAMES} frames; {oldest!r:.80} is dropped")

    def lookup(self, target: str, source: str, time: float) -> Array:
        """The (4, 4) matrix that takes a point in the frame `source` into the frame `target`.

        Raises:
            NoTransform: The frames are not connected, or not at that time.
        """
        try:
            chains = self._poses(target, source, time)
        except NoTransform:
            if len(self._missed) < MOST_FRAMES:
                self._missed.add(source)
            raise
        down, up = (reduce(np.matmul, map(_matrix, reversed(poses)), np.eye(4)) for poses in chains)
        return np.asarray(np.linalg.solve(down, up), np.float64)

    def _poses(self, target: str, source: str, time: float) -> list[list[Pose]]:
        """The poses that lead from each of two frames up to their first common ancestor."""
        down, up = self._ancestry(target.lstrip("/")), self._ancestry(source.lstrip("/"))
        common = next((frame for frame in up if frame in down), None)
        if common is None:
            raise NoTransform("no transform connects them")
        return [[self._pose(frame, time) for frame in frames[: frames.index(common)]] for frames in (down, up)]

    def _ancestry(self, frame: str) -> list[str]:
        """A frame, its parent and so on, up to the root or to where a faulty tree closes a loop."""
        frames = {frame: None}
        while frame in self._links and (frame := self._links[frame].parent) not in frames:
            frames[frame] = None
        return list(frames)

    def _pose(self, frame: str, time: float) -> Pose:
        link = self._links[frame]
        if link.static:
            return link.poses[0]
        first, last = link.times[0], link.times[-1]
        if not first - _ROUNDING <= time <= last + _ROUNDING:
            message = f"{frame!r:.80} has transforms from {first:.3f} to {last:.3f} s, but none at {time:.3f} s"
            raise NoTransform(message, time - last if time > last else math.nan)
        after = min(bisect_left(link.times, time), len(link.times) - 1)
        if after == 0:
            return link.poses[0]
        start, end = link.times[after - 1 : after + 1]
        return _between(link.poses[after - 1], link.poses[after], min((time - start) / (end - start), 1.0))


def is_same_frame(source: str, target: str) -> bool:
    """A message that names no frame is taken to be in the target's."""
    return source.lstrip("/") in ("", target.lstrip("/"))


def transformed(positions: Array, matrix: Array) -> Array:
    """(m, 3) points through a (4, 4) matrix. A point without a height lies in its own frame's plane."""
    points = np.column_stack([positions[:, :2], np.where(np.isnan(positions[:, 2]), 0.0, positions[:, 2])])
    with np.errstate(invalid="ignore", over="ignore"):
        return points @ matrix[:3, :3].T + matrix[:3, 3]


def _xyz(vector: Any) -> tuple[float, float, float]:
    return vector.x, vector.y, vector.z


def _between(start: Pose, end: Pose, share: float) -> Pose:
    """Along a straight line, turning at a steady rate the shorter way round (slerp)."""
    cosine = sum(a * b for a, b in zip(start[3:], end[3:], strict=True))
    angle = math.acos(min(abs(cosine), 1.0))
    keep, take = (math.sin(part * angle) / math.sin(angle) if angle else part for part in (1 - share, share))
    weights = [(1 - share, share)] * 3 + [(keep, math.copysign(take, cosine))] * 4
    return tuple(u * a + v * b for (u, v), a, b in zip(weights, start, end, strict=True))


def _matrix(pose: Pose) -> Array:
    *shift, x, y, z, w = pose
    return np.array(
        [
            [1 - 2 * (y * y + z * z), 2 * (x * y - z * w), 2 * (x * z + y * w), shift[0]],
            [2 * (x * y + z * w), 1 - 2 * (x * x + z * z), 2 * (y * z - x * w), shift[1]],
            [2 * (x * z - y * w), 2 * (y * z + x * w), 1 - 2 * (x * x + y * y), shift[2]],
            [0.0, 0.0, 0.0, 1.0],
        ]
    )
