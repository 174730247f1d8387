"""A real ROS 2 graph for the tests, and a small site whose readings are computed here from the signal law."""

import itertools
from contextlib import ExitStack
from pathlib import Path

import numpy as np
from builtin_interfaces.msg import Time
from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import PoseArray
from rcl_interfaces.msg import Log
from rcl_interfaces.srv import SetParametersAtomically
from rclpy.parameter import Parameter
from sensor_msgs.msg import PointCloud2, PointField

from kviff_ros.core.readings import Readings
from kviff_ros.nodes.common.arguments import Arguments
from kviff_ros.nodes.common.messages import decode_targets, readings_cloud
from kviff_ros.nodes.running.processes import node_process, ros_arguments
from kviff_ros.nodes.tracker.node import TrackerNode

ROOT = Path(__file__).resolve().parent.parent
TIMEOUT = 90.0  # Reached only by a test that fails.
SENSORS = np.array([(x, y, 0.0) for x in (0.0, 3.0, 6.0) for y in (0.0, 3.0, 6.0)])
SOURCE = (2.0, 4.0)
SITE = {
    "sensors.ids": [f"s{i}" for i in range(9)],
    "sensors.x": SENSORS[:, 0].tolist(),
    "sensors.y": SENSORS[:, 1].tolist(),
    "targets.initial_state": list(SOURCE),
    "filter.particles": 200,
    "max_delay": 1000,
}
_NAMESPACES = (f"/test{i}" for i in itertools.count())
_DATATYPES = {"i2": PointField.INT16, "u4": PointField.UINT32, "f4": PointField.FLOAT32, "f8": PointField.FLOAT64}


def amplitudes(*sources, seed=0):
    clean = sum((10 / (np.linalg.norm(SENSORS[:, :2] - source, axis=1) + 0.1) for source in sources), np.zeros(9))
    return clean + np.random.default_rng(seed).normal(0.0, 0.1, 9)


def stamp(seconds):
    sec, nanosec = divmod(round(seconds * 1e9), 10**9)
    return Time(sec=sec, nanosec=nanosec)


def seconds_of(message):
    return round(message.header.stamp.sec + message.header.stamp.nanosec / 1e9, 6)


def cloud(seconds, values, positions=SENSORS, frame="map", kind="<f4", padding=0, **columns):
    """A cloud as a user's script would build it."""
    columns = dict(zip("xyz", np.transpose(positions), strict=True)) | {"intensity": values} | columns
    size = np.dtype(kind).itemsize
    layout = {"names": list(columns), "formats": [kind] * len(columns), "itemsize": size * len(columns) + padding}
    points = np.zeros(len(values), layout)
    message = PointCloud2(height=1, width=len(points), is_bigendian=kind[0] == ">", point_step=points.itemsize)
    for index, (name, column) in enumerate(columns.items()):
        points[name] = column
        message.fields.append(PointField(name=name, offset=size * index, datatype=_DATATYPES[kind[1:]], count=1))
    message.header.stamp, message.header.frame_id = stamp(seconds), frame
    message.row_step, message.data = points.nbytes, points.tobytes()
    return message


def positions(poses):
    return np.array([(pose.position.x, pose.position.y) for pose in poses.poses]).reshape(-1, 2)


class Graph(ExitStack):
    """One test's nodes and topics, in a namespace of their own. All in-process nodes run on the test's thread."""

    def __init__(self, listener):
        super().__init__()
        self.listener, self.node, self.namespace = listener, listener.node, next(_NAMESPACES)

    def name(self, topic):
        return topic if topic.startswith("/") else f"{self.namespace}/{topic}"

    def until(self, condition):
        assert self.listener.spin_until(condition, TIMEOUT), "timed out"

    def arguments(self, parameters, *others):
        return ros_arguments(parameters, "-r", f"__ns:={self.namespace}", *map(str, others))

    def start(self, node_class, parameters, *others):
        node = node_class(Arguments.split(self.arguments(parameters, *others)), self.listener.context)
        self.listener.executor.add_node(node)
        self.callback(node.destroy_node)
        self.callback(self.listener.executor.remove_node, node)
        return node

    def spawn(self, name, parameters, *others, **options):
        return self.enter_context(node_process(name, self.arguments(parameters, *others), **options))

    def collect(self, kind, topic, qos=1000, wait=True):
        """A list that grows with the topic's messages."""
        messages = []
        subscription = self.node.create_subscription(kind, self.name(topic), messages.append, qos)
        self.callback(self.node.destroy_subscription, subscription)
        self.until(lambda: not wait or self.node.count_publishers(self.name(topic)))
        return messages

    def publisher(self, kind, topic, wait=True):
        publisher = self.node.create_publisher(kind, self.name(topic), 1000)
        self.callback(self.node.destroy_publisher, publisher)
        self.until(lambda: not wait or publisher.get_subscription_count())
        return publisher

    def call(self, kind, service, **request):
        client = self.node.create_client(kind, self.name(service))
        self.until(client.service_is_ready)
        future = client.call_async(kind.Request(**request))
        self.until(future.done)
        self.node.destroy_client(client)
        return future.result()


class Rig:
    """A tracker with a publisher of clouds, its poses, its diagnostics and its log."""

    def __init__(self, graph, parameters=None, *others, name="kviff_tracker", site=SITE, process=None):
        self.graph, self.name, self.time = graph, name, 100.0
        parameters, others = {**site, **(parameters or {})}, ("-r", f"__node:={name}", *others)
        self._reports = graph.collect(DiagnosticArray, "/diagnostics", wait=False)
        self._log = graph.collect(Log, "/rosout", wait=False)
        if process is None:
            self.node = graph.start(TrackerNode, parameters, *others)
        else:
            self.process = graph.spawn("tracker", parameters, *others, **process)
        self.poses = graph.collect(PoseArray, f"{name}/poses", wait=False)
        self.amplitudes = graph.publisher(PointCloud2, "amplitudes", wait=False)
        if process is not None:
            self._connect()

    def _connect(self):
        """Between processes, each end of a topic finds the other in its own time, and all sent before is lost."""
        readings, poses = self.graph.name("amplitudes"), self.graph.name(f"{self.name}/poses")
        self.diagnosed(lambda values: values[f"publishers on {readings}"] == values[f"subscribers on {poses}"] == "1")
        self.graph.until(lambda: self.amplitudes.get_subscription_count() and self.graph.node.count_publishers(poses))

    def publish(self, *sources):
        """Publish a clean frame, stamped 0.1 s after the last."""
        self.time = round(self.time + 0.1, 6)
        self.amplitudes.publish(cloud(self.time, amplitudes(*sources or [SOURCE], seed=round(self.time * 10))))

    def track(self, frames=1, *sources):
        """Publish clean frames, wait for the last one's answer, and return its positions."""
        for _ in range(frames):
            self.publish(*sources)
        return self.answer(self.time)

    def answer(self, seconds):
        self.graph.until(lambda: self.poses and seconds_of(self.poses[-1]) == round(seconds, 6))
        assert all(np.isfinite(positions(poses)).all() for poses in self.poses)
        return positions(self.poses[-1])

    def diagnosed(self, condition=lambda values: True):
        """The values of the next status that meets the condition, with its level and its message among them."""
        found = []

        def look():
            while self._reports and not found:
                for status in self._reports.pop(0).status:
                    values = {"level": status.level, "message": status.message}
                    values |= {entry.key: entry.value for entry in status.values}
                    if status.name == f"{self.graph.name(self.name)[1:]}: tracking" and condition(values):
                        found.append(values)
            return found

        self._reports.clear()
        self.graph.until(look)
        return found[0]

    def faults(self, updates):
        """The latest explanation of each kind of fault, once the diagnostics have counted so many updates."""
        values = self.diagnosed(lambda values: int(values["updates"]) >= updates)
        return {key.removeprefix("last "): value for key, value in values.items() if key.startswith("last ")}

    def warnings(self):
        logger = self.graph.name(self.name)[1:].replace("/", ".")
        return [entry.msg for entry in self._log if entry.name == logger and entry.level >= 30]

    def set(self, name, value):
        parameters = [Parameter(name, value=value).to_parameter_msg()]
        return self.graph.call(
            SetParametersAtomically, f"{self.name}/set_parameters_atomically", parameters=parameters
        ).result


RADIO = {name: SITE[name] for name in ("sensors.ids", "sensors.x", "sensors.y", "max_delay")}
RADIO |= {"sensors.scale": "db", "signal.amplitude": 1e-5, "signal.exponent": 2, "sensors.noise": 1}
"""The site for tags, whose readings are `levels`."""


def levels(place, seed=0):
    distances = np.linalg.norm(SENSORS[:, :2] - place, axis=1)
    return -50 - 20 * np.log10(distances + 0.1) + np.random.default_rng(seed).normal(0.0, 0.5, 9)


def tag_cloud(seconds, places, sensors=range(9)):
    """What some sensors hear of tags, which are given by name with their places."""
    values = [levels(place, [round(seconds * 10), n])[list(sensors)] for n, place in enumerate(places.values())]
    tags, ids = zip(*itertools.product(places, (f"s{i}" for i in sensors)), strict=True)
    return readings_cloud(Readings(seconds, np.concatenate(values), ids, tags=tags), "map")


class TagRig(Rig):
    """A tracker of tags, and its `~/targets`."""

    def __init__(self, graph, parameters=None, *others, site=RADIO, **options):
        super().__init__(graph, parameters, *others, site=site, **options)
        self.targets = graph.collect(PointCloud2, f"{self.name}/targets")

    def hear(self, places, frames=1):
        """Publish a cloud a second, and return the table that answers the last."""
        for _ in range(frames):
            self.time += 1
            self.amplitudes.publish(tag_cloud(self.time, places))
        return self.table(lambda table: self.time in table.times)

    def table(self, condition):
        """The newest table, once it meets the condition."""
        self.graph.until(lambda: self.targets and condition(decode_targets(self.targets[-1])))
        return decode_targets(self.targets[-1])
