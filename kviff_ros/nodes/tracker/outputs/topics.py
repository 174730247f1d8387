"""What is published when: summed targets at each update, and all live tags at a steady rate."""

import array
import math
import time
from functools import partial

import numpy as np
from geometry_msgs.msg import PoseArray
from sensor_msgs.msg import PointCloud2
from std_msgs.msg import Float64MultiArray, Header

from kviff_ros.core.estimate import Estimate, TargetTable
from kviff_ros.core.readings import Array
from kviff_ros.nodes.common import cdr
from kviff_ros.nodes.common.base import DEPTH, BaseNode, restart
from kviff_ros.nodes.common.messages import encode_targets
from kviff_ros.nodes.tracker.diagnostics import Diagnostics, Guard
from kviff_ros.nodes.tracker.outputs.live_tags import LiveTags, clouds_of
from kviff_ros.nodes.tracker.outputs.per_target import PerTarget
from kviff_ros.nodes.tracker.outputs.pictures import Pictures
from kviff_ros.tracking.tracker import Tracker

# Seconds' worth of publications that may follow each other at once after a lull, so that the last update of a burst of
# readings is not held up by the first.
_BURST = 0.2
_MARKER_PERIOD = 0.25  # Seconds between summed targets' markers while readings are waiting.
# Linux often wakes a listener on the publisher's own core. Without this rest, in seconds, before the pictures are
# built, it would get the poses only after them.
_GIVE_WAY = 1e-3
_PICTURE_BYTES = 1e6  # A second, of tags' particles and markers: about 3,000 markers, which a viewer can keep up with.
_PICTURE_PERIOD = 0.2  # The fewest seconds between two such pictures.
_IDLE_PERIOD = 1.0  # Seconds between repeats of the same tags, unless someone listens to the poses.
_BUSY_SHARE = 0.2  # Of the node's time, the most that publishing tags may take. The rate falls to keep to it.


class Pace:
    """How often something may go out: a token bucket whose tokens are seconds (the generic cell rate algorithm)."""

    def __init__(self) -> None:
        self._due = -math.inf

    def wait(self, now: float) -> float:
        """The seconds until the next publication may go out; 0 or less if it may now."""
        return self._due - now

    def spend(self, now: float, seconds: float) -> None:
        """Note a publication that is to last for so many seconds."""
        self._due = max(self._due, now - _BURST) + seconds


class Outputs:
    """The publishers of a configured tracker."""

    def __init__(self, node: BaseNode, tracker: Tracker, health: Diagnostics, guard: Guard) -> None:
        self._node, self._health, self._tracker = node, health, tracker
        parameters = tracker.parameters
        self._poses = node.create_publisher(PoseArray, "~/poses", DEPTH)
        self._targets = node.create_publisher(PointCloud2, "~/targets", DEPTH)
        self._state = node.create_publisher(Float64MultiArray, "~/state", DEPTH)
        self._per_target, self._pictures = PerTarget(node, parameters, health.faults), Pictures(node, tracker)
        self._last_markers = -math.inf
        self._tags, self._period = LiveTags(parameters.targets.timeout), 1 / parameters.publish_rate
        self._news_pace, self._picture_pace = Pace(), Pace()
        self._header: Header | None = None  # Of the newest tags.
        self._unanswered = math.inf  # The arrival of the oldest reading that is in `_tags` but not yet published.
        self._timer = node.create_steady_timer(self._period, guard(self._publish_tags))
        self._timer.cancel()

    def publish(self, header: Header, estimate: Estimate, arrived: float, behind: bool) -> None:
        """`arrived` is when the newest reading did. A node that is `behind` its readings publishes fewer markers."""
        summed = estimate.table.names is None
        self._tracker.keeps_stages = self._pictures.watched("predicted", "kalman", *["close_ups"] * summed)
        if summed:
            self._publish_summed(header, estimate, arrived, behind)
            return
        self._tags.add(estimate, self._tag_clock())
        self._pictures.note_sensors(estimate)
        if not self._tags.trails(estimate):
            self._header = header
        self._unanswered = min(self._unanswered, arrived)
        if (wait := self._news_pace.wait(time.monotonic())) > 0:
            restart(self._timer, wait)
        else:
            self._publish_tags()
        self._per_target.publish(header, estimate, self._heights(estimate.table))

    def subscribers(self) -> dict[str, int]:
        """How many listeners the poses and the pictures have found. Others miss what is published meanwhile."""
        topics = self._poses, self._pictures.publishers["markers"], self._pictures.publishers["sensors"]
        return {topic.topic_name: topic.get_subscription_count() for topic in topics}

    def start_again(self, header: Header) -> None:
        """Forget all targets."""
        self._tags.clear()
        self._per_target.rewind()
        self._pictures.clear(header)

    def pause(self, header: Header) -> None:
        self._timer.cancel()
        self._pictures.clear(header)

    def resume(self) -> None:
        if self._header is not None:
            self._timer.reset()

    def close(self) -> None:
        self._node.destroy_timer(self._timer)
        self._per_target.close()
        for publisher in (self._poses, self._targets, self._state, *self._pictures.publishers.values()):
            self._node.destroy_publisher(publisher)

    def _publish_summed(self, header: Header, estimate: Estimate, arrived: float, behind: bool) -> None:
        table = estimate.table
        heights = self._publish_table(header, table, arrived)
        self._per_target.publish(header, estimate, heights)
        if self._state.get_subscription_count():
            self._state.publish(Float64MultiArray(data=array.array("d", estimate.state.tolist())))
        if not behind and self._pictures.watched():
            time.sleep(_GIVE_WAY)
        self._pictures.note_sensors(estimate)
        self._pictures.note_targets(table, heights)
        self._pictures.publish_clouds(header, table, heights, partial(clouds_of, estimate))
        if not behind or time.monotonic() - self._last_markers > _MARKER_PERIOD:
            self._last_markers = time.monotonic()
            self._pictures.publish_markers(header, table, heights, partial(clouds_of, estimate))

    def _publish_tags(self) -> None:
        """With no news the same tags go out again, so that late listeners get them and those that time out go."""
        assert self._header is not None
        started, working = time.monotonic(), time.thread_time()
        (table, particles), header = self._tags.at(self._tag_clock()), self._header
        arrived, self._unanswered = self._unanswered, math.inf
        heights = self._publish_table(header, table, arrived)
        lasts = max(self._period, (time.thread_time() - working) / _BUSY_SHARE)
        if arrived < math.inf:
            self._news_pace.spend(started, lasts)
        self._per_target.keep_only(table.names or ())

        def clouds(most: int) -> dict[str, Array]:
            return {name: cloud[:, :most] for name, cloud in particles.items()}

        pause = 0.0 if self._poses.get_subscription_count() else _IDLE_PERIOD
        if (wait := self._picture_pace.wait(started)) > 0:  # The picture of these tags is still owed.
            pause = min(pause, wait)
        elif self._pictures.watched():
            self._pictures.note_targets(table, heights)
            size = self._pictures.publish_clouds(header, table, heights, clouds)
            size += self._pictures.publish_markers(header, table, heights, clouds)
            self._picture_pace.spend(started, max(size / _PICTURE_BYTES, _PICTURE_PERIOD))
        now = time.monotonic()
        restart(self._timer, max(started + max(lasts, pause) - now, self._news_pace.wait(now)))

    def _publish_table(self, header: Header, table: TargetTable, arrived: float) -> Array:
        heights = self._heights(table)
        if self._poses.get_subscription_count():
            self._poses.publish(cdr.pose_array(header, table.positions, heights))
        self._health.published(len(table), time.monotonic() - arrived if arrived < math.inf else None)
        if self._targets.get_subscription_count():
            self._targets.publish(encode_targets(header, table, heights))
        return heights

    def _heights(self, table: TargetTable) -> Array:
        """Each target's z: `targets.height` above its floor."""
        site, height = self._tracker.site, self._tracker.parameters.targets.height
        if table.floors is None:
            return np.full(len(table), height)
        return height + site.elevations[[site.floors.index(floor) for floor in table.floors]]

    def _tag_clock(self) -> float:
        return self._node.seconds() if self._node.on_sim_time else time.monotonic()
