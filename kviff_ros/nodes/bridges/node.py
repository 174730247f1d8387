"""kviff_mqtt: a broker's readings as clouds on `amplitudes`, and the trackers' targets as JSON on the broker."""

import time
from contextlib import ExitStack, closing
from functools import partial
from itertools import groupby
from pathlib import Path

import numpy as np
from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from rclpy.context import Context
from sensor_msgs.msg import PointCloud2

from kviff_ros.core.errors import InputError
from kviff_ros.core.faults import Faults
from kviff_ros.core.readings import Readings
from kviff_ros.core.tags import TagSelection
from kviff_ros.io.formats.parameter_file import inline_sensors
from kviff_ros.io.messages.stamps import NANOSECONDS
from kviff_ros.nodes.bridges.connection import Connection
from kviff_ros.nodes.bridges.estimates import OFFLINE, Estimates
from kviff_ros.nodes.bridges.payloads import Payloads, Reading
from kviff_ros.nodes.bridges.recorder import Recorder
from kviff_ros.nodes.bridges.topics import Topics
from kviff_ros.nodes.common import settings
from kviff_ros.nodes.common.arguments import Arguments
from kviff_ros.nodes.common.base import BaseNode
from kviff_ros.nodes.common.messages import readings_cloud
from kviff_ros.nodes.common.target_cloud import decode_targets
from kviff_ros.nodes.tracker import diagnostics
from kviff_ros.parameters.bridge_declarations import MQTT
from kviff_ros.parameters.parameters import DECLARATIONS, Parameters

_BATCH = 0.05  # Seconds of readings that share a cloud and its stamp: 7 cm at a walk.
_MOST_POINTS = 500  # A cloud then fits one UDP datagram, unless its names are long.
_DEPTH = 1000  # clouds
_RECENT = 5.0  # Seconds for which a fault keeps the level at WARN.
QUIET = 15.0  # Seconds without a reading before that is a fault: three of ESPresense's reports.


class MqttNode(BaseNode):
    """paho's thread only queues messages. All else happens on the executor's."""

    def __init__(self, arguments: Arguments, context: Context | None = None) -> None:
        self._opened = ExitStack()  # rclpy also destroys a node that could not start.
        super().__init__("kviff_mqtt", arguments, context)
        values = settings.declare(self, arguments, MQTT)
        site = Parameters(inline_sensors({n: v for n, v in values.items() if n in DECLARATIONS}, Path()))
        self._frame, self._timeout = site.global_frame_id, site.targets.timeout
        self._log = diagnostics.FaultLog(self)
        self._faults = Faults(self._log)
        self._topics = Topics(values["mqtt.prefix"])
        self._payloads = Payloads(values, TagSelection(site.targets.tags), self._faults)
        self._estimates = Estimates(values, site, self._topics, self._faults)
        self._broker = Connection(values, self._payloads.subscription, (self._topics.status, OFFLINE), self._now)
        self._sources = [f"{self.resolve(name, 'tracker')}/targets" for name in values["tracker"]]
        self._recorder: Recorder | None = None
        if path := values["mqtt.record"]:
            self._recorder = self._opened.enter_context(closing(Recorder(path, self._payloads.tagged, self._faults)))
        self._targets: dict[str, tuple[float, PointCloud2]] = {}
        self._messages = self._readings = self._sessions = self._behind = 0
        self._last_reading, self._problem = time.monotonic(), ""
        self._amplitudes = self.create_publisher(PointCloud2, "amplitudes", _DEPTH)
        self._diagnostics = self.create_publisher(DiagnosticArray, "/diagnostics", 10)
        for topic in self._sources:
            self.create_subscription(PointCloud2, topic, partial(self._on_targets, topic), 1)
        self.create_steady_timer(_BATCH, self._forward)
        self.create_steady_timer(values["mqtt.period"], self._answer)
        self.create_steady_timer(diagnostics.PERIOD, self._report)
        self._broker.open()
        self._opened.callback(self._broker.close)

    def finish(self) -> None:
        self._broker.close()
        self._forward()
        for kind, count in (self._faults.counts + self._payloads.passed_over.counts).items():
            self.get_logger().info(f"{kind}: {count}")
        if self._recorder:
            self.get_logger().info(f"recorded {self._recorder.rows} readings in {self._recorder.path}")

    def destroy_node(self) -> None:
        self._opened.close()
        super().destroy_node()

    def _now(self) -> float:
        return float(self.get_clock().now().nanoseconds / NANOSECONDS)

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
        if self._recorder:
            self._recorder.add(readings)
        # After a hold-up, the readings that waited keep their own times.
        for _, group in groupby(readings, lambda reading: (reading.time - readings[0].time) // (2 * _BATCH)):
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

    def _on_targets(self, topic: str, message: PointCloud2) -> None:
        self._targets[topic] = time.monotonic(), message

    def _answer(self) -> None:
        now, tables = time.monotonic(), []
        for topic, (arrived, message) in list(self._targets.items()):
            try:
                tables += [decode_targets(message)] if now - arrived < self._timeout else []
            except InputError as error:
                self._faults.report("bad message", f"{topic}: {error}")
                del self._targets[topic]
        self._estimates.publish(self._broker, tables, any(map(self.count_publishers, self._sources)), now)

    def _report(self) -> None:
        self._log_connection()
        self._behind = self._behind + 1 if self._broker.is_behind() else 0
        if self._behind > 1:  # Once may be a burst.
            self._faults.report(
                "overloaded", "the bridge reads too slowly: stamps are late, and the broker may drop some"
            )
        broker, now, passed_over = self._broker, time.monotonic(), self._payloads.passed_over
        problems = [] if broker.subscribed else [broker.problem or f"connecting to {broker.address}"]
        if broker.subscribed and now - self._last_reading > QUIET:
            self._log("no readings", cause := self._why_no_readings())
            problems.append(f"no readings: {cause}")
        recent = (kind for kind, when in self._log.last_seen.items() if when > now - _RECENT)
        problems += [f"{kind}: {self._faults.messages[kind]}" for kind in recent if kind in self._faults.messages]
        values = {"broker": broker.address, "connected": str(broker.subscribed).lower(), "connections": broker.sessions}
        values |= {"messages": self._messages, "readings": self._readings, "estimates": self._estimates.sent}
        values |= {diagnostics.SUBSCRIBERS_ON + self._amplitudes.topic_name: self._amplitudes.get_subscription_count()}
        values |= {"recorded": self._recorder.rows} if self._recorder else {}
        values |= {"malformed payload": 0, "oversized payload": 0, **self._faults.counts, **passed_over.counts}
        values |= {f"last {kind}": message for kind, message in self._faults.messages.items()}
        status = DiagnosticStatus(name=f"{settings.full_name(self)[1:]}: bridge", hardware_id=broker.address)
        status.level = DiagnosticStatus.WARN if problems else DiagnosticStatus.OK
        status.message = "; ".join(problems) or f"connected to {broker.address}"
        status.values = [KeyValue(key=key, value=str(value)) for key, value in values.items()]
        message = DiagnosticArray(status=[status])
        message.header.stamp = self.get_clock().now().to_msg()
        self._diagnostics.publish(message)

    def _why_no_readings(self) -> str:
        passed_over = self._payloads.passed_over
        if self._readings:
            return "no tag that is followed is in range, or the receivers have stopped"
        for kind, count in passed_over.counts.most_common(1):
            return f"{count} {kind} were left out, since {passed_over.messages[kind]}"
        if self._messages:
            return "no message could be read; check mqtt.preset and the keys"
        return f"nothing comes on {self._payloads.subscription}; check mqtt.preset, and the user's rights at the broker"
