"""The path of a reading through a configured node: message → Readings → Tracker → Estimate → messages."""

import time
import traceback
from collections import OrderedDict
from collections.abc import Callable
from typing import Any

import numpy as np
from builtin_interfaces.msg import Time
from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import PoseWithCovarianceStamped
from rclpy.qos import QoSProfile, ReliabilityPolicy
from std_msgs.msg import Header

from kviff_ros.core.errors import InputError
from kviff_ros.core.estimate import Estimate
from kviff_ros.io.messages.decoding import Input
from kviff_ros.nodes.common.base import BaseNode
from kviff_ros.nodes.common.messages import stamp_of
from kviff_ros.nodes.tracker import diagnostics, inputs
from kviff_ros.nodes.tracker.outputs import Outputs
from kviff_ros.parameters.parameters import Parameters
from kviff_ros.tracking.tracker import Tracker

# Looks in a row that find simulated time unchanged before it counts as stopped. One is not enough: after a hold-up,
# the timer runs before the /clock messages that wait.
_STOPPED = 5
_JUMP_BACK = 0.5  # Seconds. A smaller step back is a stamp out of order, and the trails stay.


class Session:
    """A tracker with its topics, from configure to cleanup. It all runs on the executor's one thread."""

    def __init__(self, node: BaseNode, parameters: Parameters) -> None:
        self._node, self._frame = node, parameters.global_frame_id
        self._health = diagnostics.Diagnostics(node)
        self._topics = inputs.input_topics(node, parameters)
        self.tracker = Tracker(parameters, self._health.faults)
        self._outputs = Outputs(node, self.tracker.parameters)
        self._diagnostics = node.create_publisher(DiagnosticArray, "/diagnostics", 10)
        self._inputs: inputs.Inputs | None = None
        self._pose_tool: Any = None
        self._more_work = node.create_guard_condition(self._work)
        self._patience = parameters.sensors.window + inputs.WINDOW_MARGIN
        self._window_timer = node.create_steady_timer(self._patience, self._close_window)
        self._report_timer = node.create_steady_timer(diagnostics.PERIOD, self._report)
        self._window_timer.cancel()
        self._report_timer.cancel()
        # A float cannot hold a date to the nanosecond, and outputs must carry the reading's very stamp.
        self._stamps: OrderedDict[float, tuple[Time, float]] = OrderedDict()
        self._last_arrival = self._last_check = self._unchanged = 0
        self._last_time = -np.inf

    def activate(self) -> None:
        parameters, qos = self.tracker.parameters, QoSProfile(depth=10, reliability=ReliabilityPolicy.BEST_EFFORT)
        self._inputs = inputs.Inputs(self._node, self._topics, parameters, self._health.faults, self._work)
        self._pose_tool = self._node.create_subscription(PoseWithCovarianceStamped, "initialpose", self._move, qos)
        self._health.received(0)
        self._report_timer.reset()

    def deactivate(self) -> None:
        if self._inputs is not None:
            self._inputs.close()
            self._inputs = None
            self._node.destroy_subscription(self._pose_tool)
            self._window_timer.cancel()
            self._report_timer.cancel()
            self._outputs.clear(Header(frame_id=self._frame))

    def close(self) -> None:
        self.deactivate()
        self._outputs.close()
        self._node.destroy_publisher(self._diagnostics)
        self._node.destroy_guard_condition(self._more_work)
        self._node.destroy_timer(self._window_timer)
        self._node.destroy_timer(self._report_timer)

    def reset(self) -> None:
        try:
            self.tracker.reset()
        except InputError as error:  # It tries the user's motion model out again.
            self._health.faults.report("failed update", str(error))
        self._outputs.clear(Header(frame_id=self._frame))

    def _work(self, first: tuple[Input, Any] | None = None) -> None:
        """Feed waiting messages up to the next update, then give services, timers and signals their turn."""
        if (source := self._inputs) is None:
            return
        self._collect(source, first)
        while source.waiting:
            arrival = source.waiting.popleft()
            if (decoded := source.decode(arrival)) is None:
                continue
            readings, stamp = decoded
            self._last_arrival = max(arrival.ros_time, round(readings.time * 1e9))  # /clock may trail its readings.
            self._stamps[readings.time] = stamp, arrival.monotonic
            self._stamps.move_to_end(readings.time)
            if len(self._stamps) > inputs.DEPTH:
                self._stamps.popitem(last=False)
            if self._run(self.tracker.feed, readings):
                break
        if source.waiting:
            self._more_work.trigger()
        if self.tracker.waiting:
            self._window_timer.reset()

    def _collect(self, source: inputs.Inputs, first: tuple[Input, Any] | None = None) -> None:
        if count := source.collect(first):
            self._health.received(count)

    def _close_window(self) -> None:
        """Use the readings of an open window, once no more are coming for it."""
        if (source := self._inputs) is None:
            return
        self._collect(source)
        if source.waiting:  # The node was held up, not the readings.
            self._work()
            return
        if not (self._node.on_sim_time and self._clock_is_on_its_way()):
            self._window_timer.cancel()
            self._run(self.tracker.flush)

    def _clock_is_on_its_way(self) -> bool:
        """Whether simulated time still runs, and has not yet reached the window's end."""
        now = self._node.get_clock().now().nanoseconds
        self._unchanged = self._unchanged + 1 if now == self._last_check else 0
        self._last_check = now
        return bool(self._unchanged < _STOPPED and abs(now - self._last_arrival) < self._patience * 1e9)

    def _run(self, step: Callable[..., list[Estimate]], *arguments: Any) -> bool:
        """Call the tracker and publish what comes of it. True if there was an update."""
        started = time.monotonic()
        try:
            estimates = step(*arguments)
        except Exception as error:  # A user's motion model may raise anything, and the node has to stay up.
            place = traceback.extract_tb(error.__traceback__)[-1]
            self._health.faults.report("failed update", f"{error!r} at {place.filename}:{place.lineno}; starting again")
            self.reset()
            return True
        seconds = time.monotonic() - started
        for estimate in estimates:
            self._publish(estimate, seconds / len(estimates))
        return bool(estimates)

    def _publish(self, estimate: Estimate, step: float) -> None:
        stamp, arrived = self._stamps.get(estimate.time) or (stamp_of(estimate.time), time.monotonic() - step)
        header = Header(stamp=stamp, frame_id=self._frame)
        self._outputs.publish_poses(header, estimate)
        self._health.updated(estimate, step, latency=time.monotonic() - arrived)
        if estimate.time < self._last_time - _JUMP_BACK:
            self._outputs.clear(header)
        self._last_time = estimate.time
        self._outputs.publish_details(header, estimate, behind=self._inputs is not None and bool(self._inputs.waiting))

    def _move(self, message: PoseWithCovarianceStamped) -> None:
        if message.header.frame_id.lstrip("/") not in ("", self._frame.lstrip("/")):
            frames = f"{message.header.frame_id!r:.80}, but global_frame_id is {self._frame!r}"
            self._health.faults.report("wrong frame", f"initialpose is in the frame {frames}")
            return
        position, covariance = message.pose.pose.position, np.reshape(message.pose.covariance, (6, 6))
        self.tracker.move_target(np.array([position.x, position.y]), covariance[:2, :2])

    def _report(self) -> None:
        if self._inputs is not None:
            topics = {source.topic: source.type for source in self._topics}
            waiting, subscribers = len(self._inputs.waiting), self._outputs.subscribers()
            self._diagnostics.publish(self._health.report(self.tracker, topics, waiting, subscribers))
