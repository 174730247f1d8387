"""kviff_simulator: a scenario's readings, with the true positions beside them."""

from collections.abc import Iterator

import numpy as np
from geometry_msgs.msg import PoseArray
from rclpy.context import Context
from std_msgs.msg import Header
from visualization_msgs.msg import MarkerArray

from kviff_ros.core.readings import Readings
from kviff_ros.nodes.common import markers, messages
from kviff_ros.nodes.common.arguments import Arguments
from kviff_ros.nodes.sources.scenario_file import SCENARIO
from kviff_ros.nodes.sources.source import SourceNode
from kviff_ros.nodes.tracker.outputs import DEPTH
from kviff_ros.parameters.node_declarations import SIMULATOR
from kviff_ros.scenarios import SCENARIOS


class SimulatorNode(SourceNode):
    """Publishes the very run that `kviff simulate` writes for the same seed."""

    def __init__(self, arguments: Arguments, context: Context | None = None) -> None:
        super().__init__("kviff_simulator", arguments, context, SIMULATOR)
        name = SCENARIO.check(self.values["scenario"])
        scenario = SCENARIOS[name]
        self._run = scenario.simulate(self.values["seed"], self.values["steps"] or None)
        self._span = float(scenario.view[2] - scenario.view[0])
        times = np.array([readings.time for readings in self._run.readings])
        paths = np.array([path.at(times) for path in self._run.truth.values()]).reshape(-1, len(times), 2)
        self._truth_at = dict(zip(times.tolist(), paths.swapaxes(0, 1), strict=True))
        self._truth = self.create_publisher(PoseArray, "truth", DEPTH)
        self._markers = self.create_publisher(MarkerArray, "truth_markers", DEPTH)
        self._trails = markers.Trails()
        self.prepare()

    def schedule(self) -> Iterator[tuple[float, Readings]]:
        self._trails.points.clear()
        for index, readings in enumerate(self._run.readings):
            yield index / self.values["rate"], readings

    def may_start(self) -> bool:
        heard = self._truth.get_subscription_count() and self._markers.get_subscription_count()
        return bool(heard or not self.values["wait_for_truth"])

    def send(self, readings: Readings) -> None:
        header = Header(stamp=messages.stamp_of(readings.time), frame_id=self.frame)
        height = self._run.parameters.targets.height
        present = {i: point for i, point in enumerate(self._truth_at[readings.time]) if np.isfinite(point).all()}
        self._trails.extend(present, height)
        if self._markers.get_subscription_count():
            trails = self._trails.points.items()
            drawn = (marker for i, trail in trails for marker in markers.truth_markers(header, i, trail, self._span))
            self._markers.publish(self._trails.message(header, drawn))
        # The truth goes first, so that whoever scores a frame's poses already has it.
        self._truth.publish(messages.pose_array(header, present.values(), height))
        super().send(readings)
