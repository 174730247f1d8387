import pytest
from diagnostic_msgs.msg import DiagnosticArray
from live_support import Broker
from rcl_interfaces.msg import Log
from sensor_msgs.msg import PointCloud2

from kviff_ros.io.messages.cloud import decode_cloud
from kviff_ros.nodes.bridges import connection
from kviff_ros.nodes.bridges.node import MqttNode


class Bridge:
    """A bridge with what it publishes on ROS."""

    def __init__(self, graph, broker, parameters):
        self.graph = graph
        self._reports, self._log = (
            graph.collect(*kind, wait=False) for kind in ((DiagnosticArray, "/diagnostics"), (Log, "/rosout"))
        )
        self.node = graph.start(
            MqttNode, {"mqtt.host": "127.0.0.1", "mqtt.port": broker.port, "mqtt.period": 0.02} | parameters
        )
        self.clouds = graph.collect(PointCloud2, "amplitudes")

    def status(self, condition):
        """The values and the message of the first new report that meets the condition."""

        def found():
            reports = (r.status[0] for r in self._reports if r.status[0].name.startswith(self.graph.name("")[1:]))
            reports = (status for status in reports if status.name.endswith(": bridge"))
            values = ({"message": s.message, **{entry.key: entry.value for entry in s.values}} for s in reports)
            return next(filter(condition, values), None)

        self._reports.clear()
        self.graph.until(found)
        return found()

    def connected(self, times=1):
        self.status(lambda values: values["connected"] == "true" and values["connections"] == str(times))
        return self

    def readings(self, count):
        self.graph.until(lambda: sum(cloud.width for cloud in self.clouds) >= count)
        clouds = [decode_cloud(cloud, 0.0) for cloud in self.clouds]
        return [row for c in clouds for row in zip(c.ids, c.tags or [None] * len(c.ids), c.values, strict=True)]

    def said(self):
        return " ".join(entry.msg for entry in self._log)


@pytest.fixture
def broker(tmp_path):
    with Broker(tmp_path) as broker:
        yield broker


@pytest.fixture
def start_bridge(graph, monkeypatch):
    monkeypatch.setattr(connection, "RETRY", (0.05, 0.05))
    monkeypatch.delenv("KVIFF_MQTT_PASSWORD", raising=False)
    return lambda broker, parameters=None: Bridge(graph, broker, parameters or {})
