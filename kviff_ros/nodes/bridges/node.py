"""kviff_mqtt: a broker's readings as clouds on `amplitudes`, and the trackers' targets as JSON on the broker."""

import math
import time
from contextlib import closing
from functools import partial
from itertools import groupby

import numpy as np
from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus
from rclpy.context import Context
from sensor_msgs.msg import PointCloud2

from kviff_ros.core.errors import InputError
from kviff_ros.core.estimate import TargetTable
from kviff_ros.core.readings import Readings
from kviff_ros.core.tags import TagSelection
from kviff_ros.nodes.bridges.connection import OFFLINE, Connection
from kviff_ros.nodes.bridges.estimates import Estimates
from kviff_ros.nodes.bridges.payloads import Payloads, Reading
from kviff_ros.nodes.bridges.recorder import Recorder
from kviff_ros.nodes.bridges.topics import Topics
from kviff_ros.nodes.common import settings
from kviff_ros.nodes.common.arguments import Arguments
from kviff_ros.nodes.common.base import BaseNode
from kviff_ros.nodes.common.messages import decode_targets, readings_cloud
from kviff_ros.nodes.common.state import StateFile
from kviff_ros.nodes.tracker import diagnostics
from kviff_ros.parameters.bridge_declarations import MQTT

# Seconds of readings that share a cloud and its stamp. Each cloud wakes the tracker for an update. A tag is carried
# 0.3 m in this time, a small part of its error; summed readings are sharp, and must not mix two scans.
_TAG_BATCH = 0.2
_SUMMED_BATCH = 0.05
_MOST_POINTS = 500  # A cloud then fits one UDP datagram, unless its names are long.
_DEPTH = 1000  # clouds
HUNG = 10.0  # Seconds without a word from a tracker before it counts as stopped. It reports once a second.
QUIET = 15.0  # Seconds without a reading before that is a fault: three of ESPresense's reports.


class MqttNode(BaseNode):
    """paho's thread only queues messages. All else happens on the executor's."""

    def __init__(self, arguments: Arguments, context: Context | None = None) -> None:
        super().__init__("kviff_mqtt", arguments, context)
        values = settings.declare(self, arguments, MQTT)
        site = settings.site_of(values)
        self._frame = site.global_frame_id
        self._timeout = site.targets.timeout
        self._faults = diagnostics.LoggedFaults(self)
        self._topics = Topics(values["mqtt.prefix"])
        self._payloads = Payloads(values, TagSelection(site.targets.tags), self._faults, site.sensors.ids)
        self._batch = _TAG_BATCH if self._payloads.tagged else _SUMMED_BATCH
        self._estimates = Estimates(values, site, self._topics, self._faults)
        self._broker = Connection(values, self._payloads.subscription, (self._topics.status, OFFLINE), self.seconds)
        self._trackers = [self.resolve(name, "tracker") for name in values["tracker"]]
        self._recorder: Recorder | None = None
        if path := values["mqtt.record"]:
            recorder = Recorder(path, self._payloads.tagged, self._faults, values["mqtt.record_limit"])
            self._recorder = self.opened.enter_context(closing(recorder))
        self._state = StateFile(site.state_folder, self.full_name, self._faults)
        self.opened.callback(self._state.close)
        self._state.load(self._estimates.restore)
        self._targets: dict[str, tuple[float, PointCloud2 | TargetTable]] = {}  # A cloud is decoded when it is needed.
        self._last_word = dict.fromkeys(self._trackers, -math.inf)
        self._failing: dict[str, bool] = {}
        self._messages = self._readings = self._sessions = self._behind = 0
        self._last_reading, self._problem = time.monotonic(), ""
        self._amplitudes = self.create_publisher(PointCloud2, "amplitudes", _DEPTH)
        self._diagnostics = self.create_publisher(DiagnosticArray, "/diagnostics", 10)
        for name in self._trackers:
            self.create_subscription(PointCloud2, f"{name}/targets", partial(self._on_targets, name), 1)
        self.create_subscription(DiagnosticArray, "/diagnostics", self._on_diagnostics, 100)
        self.create_steady_timer(self._batch, self._forward)
        self.create_steady_timer(values["mqtt.period"], self._answer)
        self.create_steady_timer(diagnostics.PERIOD, self._report)
        self._broker.open()
        self.opened.callback(self._broker.close)

    def finish(self) -> None:
        self._broker.close()
        self._forward()
        self._state.close(self._estimates.state)
        for kind, count in (self._faults.counts + self._payloads.passed_over.counts).items():
            self.get_logger().info(f"{kind}: {count}")
        if self._recorder:
            self.get_logger().info(f"recorded {self._recorder.rows} readings in {self._recorder.path}")

    def _forward(self) -> None:
        readings: list[Reading] = []
        for _ in range(len(self._broker.waiting)):
            if not self._topics.is_own((message := self._broker.waiting.popleft()).topic):
                self._messages += 1
                readings += self._payloads.read(*message)
        if lost := self._broker.dropped - self._faults.counts["dropped messages"]:
            self._faults.report("dropped messages", "the broker sends faster than the bridge reads", lost)
        if not readings:
            return
        self._readings, self._last_reading = self._readings + len(readings), time.monotonic()
        self._estimates.hear(reading.tag for reading in readings if reading.tag)
        if self._recorder:
            self._recorder.add(readings)
        # After a hold-up, the readings that waited keep their own times.
        for _, group in groupby(readings, lambda reading: (reading.time - readings[0].time) // (2 * self._batch)):
            batch = list(group)
            for start in range(0, len(batch), _MOST_POINTS):
                times, sensors, tags, values = zip(*batch[start : start + _MOST_POINTS], strict=True)
                cloud = Readings(times[-1], np.array(values), sensors, tags=tags if self._payloads.tagged else None)
                self._amplitudes.publish(readings_cloud(cloud, self._frame))

    def _log_connection(self) -> None:
        broker = self._broker
        if (problem := broker.problem) and problem != self._problem:
            self.get_logger().warning(f"{problem}; trying on")
        self._problem = problem
        if broker.sessions != self._sessions:
            self._sessions, self._last_reading = broker.sessions, time.monotonic()
            self.get_logger().info(f"connected to {broker.address}, reading {self._payloads.subscription}")

    def _on_targets(self, tracker: str, message: PointCloud2) -> None:
        self._last_word[tracker] = time.monotonic()
        self._targets[tracker] = time.monotonic(), message

    def _on_diagnostics(self, message: DiagnosticArray) -> None:
        for status in message.status:
            tracker = "/" + status.name.removesuffix(": tracking")
            if tracker in self._last_word:
                self._last_word[tracker] = time.monotonic()
                self._failing[tracker] = status.level == DiagnosticStatus.ERROR

    def _tracking(self) -> bool:
        """Whether any tracker works: it is there, it has spoken lately, and its updates do not fail."""
        spoken = (name for name, when in self._last_word.items() if time.monotonic() - when < HUNG)
        return any(self.count_publishers(f"{name}/targets") and not self._failing.get(name) for name in spoken)

    def _answer(self) -> None:
        now = time.monotonic()
        tables = []
        for tracker, (arrived, targets) in list(self._targets.items()):
            try:
                table = targets if isinstance(targets, TargetTable) else decode_targets(targets)
            except InputError as error:
                self._faults.report("bad message", f"{tracker}/targets: {error}")
                del self._targets[tracker]
                continue
            self._targets[tracker] = arrived, table
            if now - arrived < self._timeout + diagnostics.PERIOD:  # With no news, a tracker repeats itself this often.
                tables.append(table)
        tracking = self._tracking()
        self._broker.set_status(tracking)
        self._estimates.publish(self._broker, tables if tracking else None, now)

    def _report(self) -> None:
        self._log_connection()
        self._broker.set_status(self._tracking())  # `mqtt.period` may be long.
        self._state.save_if_due(self._estimates.state)
        self._behind = self._behind + 1 if self._broker.is_behind() else 0
        if self._behind > 1:  # Once may be a burst.
            self._faults.report(
                "overloaded", "the bridge reads too slowly: stamps are late, and the broker may drop some"
            )
        broker, now, passed_over = self._broker, time.monotonic(), self._payloads.passed_over
        problems = [] if broker.subscribed else [broker.problem or f"connecting to {broker.address}"]
        if broker.subscribed and now - self._last_reading > QUIET:
            self._faults.log("no readings", cause := self._why_no_readings())
            problems.append(f"no readings: {cause}")
        messages = self._faults.messages
        problems += [f"{kind}: {messages[kind]}" for kind in self._faults.recent() if kind in messages]
        values = {"broker": broker.address, "connected": str(broker.subscribed).lower(), "connections": broker.sessions}
        values |= {"messages": self._messages, "readings": self._readings, "estimates": self._estimates.sent}
        values |= {diagnostics.SUBSCRIBERS_ON + self._amplitudes.topic_name: self._amplitudes.get_subscription_count()}
        values |= {"recorded": self._recorder.rows} if self._recorder else {}
        values |= {"malformed payload": 0, "oversized payload": 0, **passed_over.counts}
        level = DiagnosticStatus.WARN if problems else DiagnosticStatus.OK
        text = "; ".join(problems) or f"connected to {broker.address}"
        self._diagnostics.publish(self._faults.status("bridge", broker.address, level, text, values))

    def _why_no_readings(self) -> str:
        passed_over = self._payloads.passed_over
        if self._readings:
            return "no tag that is followed is in range, or the receivers have stopped"
        for kind, count in passed_over.counts.most_common(1):
            return f"{count} {kind} were left out, since {passed_over.messages[kind]}"
        if self._messages:
            return "no message could be read; check mqtt.preset and the keys"
        return f"nothing comes on {self._payloads.subscription}; check mqtt.preset, and the user's rights at the broker"
