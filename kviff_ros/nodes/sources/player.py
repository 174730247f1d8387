"""kviff_player: a recording's readings, at any speed."""

from collections.abc import Iterator

from rclpy.context import Context
from rosgraph_msgs.msg import Clock

from kviff_ros.core.errors import InputError
from kviff_ros.core.readings import Readings
from kviff_ros.io.source import read_recording, site_origin
from kviff_ros.nodes.common.arguments import Arguments
from kviff_ros.nodes.common.messages import stamp_of
from kviff_ros.nodes.common.settings import site_of
from kviff_ros.nodes.sources.source import LAST_STAMP, LONGEST_PAUSE, SourceNode
from kviff_ros.nodes.tracker.diagnostics import LoggedFaults
from kviff_ros.nodes.tracker.inputs.window_timeout import WINDOW_MARGIN
from kviff_ros.parameters.node_declarations import PLAYER


class PlayerNode(SourceNode):
    """Publishes what `kviff track` would read, with the recorded stamps, as clouds."""

    def __init__(self, arguments: Arguments, context: Context | None = None) -> None:
        super().__init__("kviff_player", arguments, context, PLAYER)
        if not self.values["recording"]:
            raise InputError("recording must name a CSV file or a bag, as in --ros-args -p recording:=readings.csv")
        self._faults = LoggedFaults(self)
        site = site_of(self.values, self._faults)
        origin = site_origin(self.values["recording"], site, self.values["columns"] or None)
        if origin != site.site.origin:
            self.get_logger().info(f"x and y count from {list(origin)}: give the tracker that as site.origin")
        self._site = site.updated({"site.origin": origin})
        self._clock_topic = self.create_publisher(Clock, "/clock", 10) if self.values["publish_clock"] else None
        self._latest: tuple[float, float] | None = None  # When the latest reading was due, and its stamp.
        self.prepare()

    def schedule(self) -> Iterator[tuple[float, Readings]]:
        columns, due, self._latest = self.values["columns"] or None, 0.0, None
        for readings in read_recording(self.values["recording"], self._site, self._faults, columns):
            if not abs(readings.time) < LAST_STAMP:
                self._faults.report("bad stamp", f"the time {readings.time} does not fit a ROS stamp")
                continue
            if self._latest is not None:
                due += min(max(readings.time - self._latest[1], 0.0), LONGEST_PAUSE) / self.values["speed"]
            yield due, readings
            self._latest = due, readings.time

    def closing_time(self) -> float:
        patience = min(float(self._site.sensors.window) + WINDOW_MARGIN, LONGEST_PAUSE)
        # It passes on the recording's clock, which the tracker looks at once in so many real seconds.
        return patience / float(self.values["speed"]) + patience

    def between(self, seconds: float) -> None:
        if self._clock_topic is not None and self._latest is not None:
            due, time = self._latest
            time += self.rounds.shift + min((seconds - due) * self.values["speed"], LONGEST_PAUSE)
            self._clock_topic.publish(Clock(clock=stamp_of(min(max(time, 0.0), LAST_STAMP))))
