"""The path of a reading through a configured node: message → Readings → Tracker → Estimate → messages."""

import math
import time
from collections import OrderedDict
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from builtin_interfaces.msg import Time
from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import PoseWithCovarianceStamped
from rclpy.qos import QoSProfile, ReliabilityPolicy
from std_msgs.msg import Header

from kviff_ros.core.estimate import Estimate
from kviff_ros.io.messages.stamps import NANOSECONDS
from kviff_ros.io.messages.stream import Arrived
from kviff_ros.io.messages.transforms import is_same_frame
from kviff_ros.nodes.common.base import BaseNode, restart
from kviff_ros.nodes.common.messages import stamp_of
from kviff_ros.nodes.common.state import StateFile
from kviff_ros.nodes.tracker import diagnostics
from kviff_ros.nodes.tracker.diagnostics import Guard
from kviff_ros.nodes.tracker.inputs.floor import FloorTopics
from kviff_ros.nodes.tracker.inputs.readings import Inputs, input_topics
from kviff_ros.nodes.tracker.inputs.subscriptions import DEPTH
from kviff_ros.nodes.tracker.inputs.window_timeout import WindowTimeout
from kviff_ros.nodes.tracker.learning import Learning
from kviff_ros.nodes.tracker.outputs.topics import Outputs
from kviff_ros.parameters.parameters import Parameters
from kviff_ros.tracking.tracker import Tracker


class Session:
    """A tracker with its topics, from configure to cleanup. It all runs on the executor's one thread.

    `given` holds the values that the user set, with the layout inline.
    """

    def __init__(self, node: BaseNode, given: Mapping[str, Any]) -> None:
        parameters = Parameters(given)
        self._node, self._frame = node, parameters.global_frame_id
        self._health = diagnostics.Diagnostics(node)
        self._topics = input_topics(node, parameters)
        floor_topic = parameters.floor.topic and node.resolve(parameters.floor.topic, "floor.topic")
        self._pose_topic = parameters.topics.initial_pose and node.resolve(
            parameters.topics.initial_pose, "topics.initial_pose"
        )
        self._begin(parameters, given)
        self._state = StateFile(parameters.state_folder, node.full_name, self._health.faults)
        self._unsaved = False
        if not self._state.load(self.learning.restore):  # A part of it may have been taken up.
            self.learning.close()
            self._begin(parameters, given)
        self._guard = guard = Guard(self._health.faults, self._start_again)
        self._outputs = Outputs(node, self.tracker, self._health, guard)
        self._floor = FloorTopics(node, self.tracker, floor_topic, guard)
        self._diagnostics = node.create_publisher(DiagnosticArray, "/diagnostics", 10)
        self._inputs: Inputs | None = None
        self._pose_tool: Any = None
        self._more_work = node.create_guard_condition(guard(self._work))
        self._timeout = WindowTimeout()
        self._window_timer = node.create_steady_timer(1.0, guard(self._close_window))
        self._report_timer = node.create_steady_timer(diagnostics.PERIOD, guard(self._report))
        self._window_timer.cancel()
        self._report_timer.cancel()
        # A float cannot hold a date to the nanosecond, and outputs must carry the reading's very stamp.
        self._stamps: OrderedDict[float, tuple[int, float]] = OrderedDict()
        self._last_time, self._jumps = -math.inf, 0

    def _begin(self, parameters: Parameters, given: Mapping[str, Any]) -> None:
        self.tracker = Tracker(parameters, self._health.faults)
        self.learning = Learning(self.tracker, given)

    def activate(self) -> None:
        node, qos = self._node, QoSProfile(depth=10, reliability=ReliabilityPolicy.BEST_EFFORT)
        self._inputs = Inputs(node, self._topics, self.tracker.parameters, self._health.faults, self._guard(self._work))
        if self._pose_topic:
            move = self._guard(self._move)
            self._pose_tool = node.create_subscription(PoseWithCovarianceStamped, self._pose_topic, move, qos)
        self._health.received(0)
        self._report_timer.reset()
        self._outputs.resume()

    def deactivate(self) -> None:
        if self._inputs is not None:
            self._inputs.close()
            self._inputs = None
            if self._pose_topic:
                self._node.destroy_subscription(self._pose_tool)
            self._window_timer.cancel()
            self._report_timer.cancel()
            self._outputs.pause(Header(frame_id=self._frame))

    def close(self) -> None:
        self.deactivate()
        self._guard(self._state.close)(self.learning.remembered if self._unsaved else None)
        for part in (self.learning, self._outputs, self._floor):
            part.close()
        self._node.destroy_publisher(self._diagnostics)
        self._node.destroy_guard_condition(self._more_work)
        self._node.destroy_timer(self._window_timer)
        self._node.destroy_timer(self._report_timer)

    def reset(self) -> None:
        """Start again, after the readings that came before the request."""
        if (inputs := self._inputs) is not None:
            self._collect(inputs)
            self._guard(self._feed_all)(inputs)
        self._start_again()
        self._unsaved = True

    def _start_again(self) -> None:
        if self._inputs is not None and self._inputs.behind:
            self._more_work.trigger()
        self._outputs.start_again(Header(frame_id=self._frame))
        self.tracker.reset()

    def _work(self) -> None:
        """Feed waiting messages up to the next update, then give services, timers and signals their turn."""
        if (inputs := self._inputs) is None:
            return
        self._collect(inputs)
        while (arrived := inputs.take()) is not None and not self._feed(arrived):
            pass
        if inputs.behind:
            self._more_work.trigger()
        elif self._timeout.batch_is_due(time.monotonic()):
            self._timeout.closed()
            self._run(lambda: self.tracker.flush(quiet=False))
        if self.tracker.waiting or inputs.held:
            restart(self._window_timer, self._timeout.wait(time.monotonic(), self.tracker.parameters.sensors.window))

    def _collect(self, inputs: Inputs) -> None:
        if count := inputs.collect():
            self._health.received(count)

    def _feed_all(self, inputs: Inputs) -> None:
        while (arrived := inputs.take()) is not None:
            self._feed(arrived)

    def _feed(self, arrived: Arrived) -> bool:
        """True if there was an update."""
        readings, ros_time, (stamp, monotonic) = arrived
        self._stamps[readings.time] = stamp, monotonic
        self._stamps.move_to_end(readings.time)
        if len(self._stamps) > DEPTH:
            self._stamps.popitem(last=False)
        updated = self._run(self.learning.feed, readings)
        if self.tracker.waiting:  # On simulated time a replay's windows stay whole. /clock may trail its readings.
            batched = readings.tags is not None and self.tracker.tagged and not self._node.on_sim_time
            self._timeout.heard(max(ros_time, readings.time), monotonic, len(readings.values) * batched)
        return updated

    def _close_window(self) -> None:
        """Use the readings of an open window, once no more are coming for it."""
        if (inputs := self._inputs) is None:
            return
        self._collect(inputs)
        if inputs.behind or inputs.held or self._timeout.has_batch:  # It is not the readings that have stopped.
            self._work()
            return
        now, window = self._node.seconds(), self.tracker.parameters.sensors.window
        if not (self._node.on_sim_time and self._timeout.clock_is_on_its_way(now, window)):
            self._window_timer.cancel()
            self._run(self.tracker.flush)

    def _run(self, step: Callable[..., list[Estimate]], *arguments: Any) -> bool:
        """Call the tracker and publish what comes of it. True if there was an update."""
        started = time.monotonic()
        estimates = step(*arguments)
        seconds = time.monotonic() - started
        if estimates or not self.tracker.waiting:
            self._timeout.closed()
        for estimate in estimates:
            self._publish(estimate, seconds / len(estimates))
        return bool(estimates)

    def _publish(self, estimate: Estimate, step: float) -> None:
        nanoseconds, arrived = self._stamps.get(estimate.time) or (0, time.monotonic() - step)
        header = Header(stamp=Time(sec=nanoseconds // NANOSECONDS, nanosec=nanoseconds % NANOSECONDS))
        header.frame_id = self._frame
        if nanoseconds / NANOSECONDS != estimate.time:  # A sensor's clock was corrected.
            header.stamp = stamp_of(estimate.time)
        if estimate.time < self._last_time and (jumps := self._health.faults.counts["time jumped back"]) > self._jumps:
            self._jumps = jumps
            self._outputs.start_again(header)
        self._last_time = estimate.time
        self._outputs.publish(header, estimate, arrived, behind=self._inputs is not None and self._inputs.behind)
        self._health.updated(estimate, step)
        self._unsaved = True

    def _move(self, message: PoseWithCovarianceStamped) -> None:
        if not is_same_frame(message.header.frame_id, self._frame):
            frames = f"{message.header.frame_id!r:.80}, but global_frame_id is {self._frame!r}"
            self._health.faults.report("wrong frame", f"initialpose is in the frame {frames}")
            return
        position, covariance = message.pose.pose.position, np.reshape(message.pose.covariance, (6, 6))
        self.tracker.move_target(np.array([position.x, position.y]), covariance[:2, :2])

    def _report(self) -> None:
        if (inputs := self._inputs) is None:
            return
        topics, subscribers = {source.topic: source.type for source in self._topics}, self._outputs.subscribers()
        values = {"waiting messages": len(inputs.backlog), "calibration": self.learning.state}
        values |= {diagnostics.SUBSCRIBERS_ON + topic: count for topic, count in subscribers.items()}
        inputs.match_publishers()
        self._diagnostics.publish(self._health.report(self.tracker, topics, values, self._floor.problems()))
        calibration = self.tracker.parameters
        self._run(self.learning.poll)
        self._unsaved |= self.tracker.parameters is not calibration
        if self._unsaved and self._state.save_if_due(self.learning.remembered):
            self._unsaved = False
        if inputs.held or (self.tracker.waiting and self._window_timer.is_canceled()):  # Learning let readings in.
            self._work()
