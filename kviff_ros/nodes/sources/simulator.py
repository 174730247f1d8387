"""kviff_simulator: a scenario's readings, with the true positions beside them."""

from collections.abc import Iterator

import numpy as np
from geometry_msgs.msg import PoseArray
from rclpy.context import Context
from sensor_msgs.msg import PointCloud2
from std_msgs.msg import Header
from visualization_msgs.msg import MarkerArray

from kviff_ros.core.readings import Readings
from kviff_ros.nodes.common import cdr, messages
from kviff_ros.nodes.common.arguments import Arguments
from kviff_ros.nodes.common.base import DEPTH
from kviff_ros.nodes.common.markers import Drawing, lifted
from kviff_ros.nodes.sources.scenario_file import SCENARIO
from kviff_ros.nodes.sources.source import SourceNode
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
        self._points = self.create_publisher(PointCloud2, "amplitude_points", DEPTH)
        self._drawing = Drawing()
        self.prepare()

    def schedule(self) -> Iterator[tuple[float, Readings]]:
        self._drawing.forget_trails()
        for index, readings in enumerate(self._run.readings):
            yield index / self.values["rate"], readings

    def may_start(self) -> bool:
        heard = self._truth.get_subscription_count() and self._markers.get_subscription_count()
        return bool(heard or not self.values["wait_for_truth"])

    def send(self, readings: Readings) -> None:
        header = Header(stamp=messages.stamp_of(self.rounds.stamp(readings.time)), frame_id=self.frame)
        places, names = self._truth_at[readings.time], list(self._run.truth)
        present = np.flatnonzero(np.isfinite(places).all(axis=1)).tolist()
        places = lifted(places[present], self._run.parameters.targets.height)
        self._drawing.extend_trails(present, places)
        if self._markers.get_subscription_count():
            drawn = self._drawing.truth(present, [names[i] for i in present], places, self._span)
            self._markers.publish(self._drawing.message(header, drawn))
        # The truth goes first, so that whoever scores a frame's poses already has it.
        self._truth.publish(cdr.pose_array(header, places[:, :2], places[:, 2]))
        super().send(readings)
        if readings.positions is not None and self._points.get_subscription_count():
            ids, rows = list(map(str, readings.ids or [""])), np.column_stack([readings.positions, readings.values])
            self._points.publish(messages.drawable_sensors(header, rows, ids))
