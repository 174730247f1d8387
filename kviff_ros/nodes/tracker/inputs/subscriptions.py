"""The subscriptions to readings and to tf, with their quality of service."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
from rclpy.serialization import deserialize_message
from rclpy.subscription import Subscription
from sensor_msgs.msg import PointCloud2
from std_msgs.msg import Float32, Float32MultiArray, Float64, Float64MultiArray

from kviff_ros.io.messages.stream import CLOUD, Input
from kviff_ros.nodes.common.base import BaseNode, qos_events, queued, tf_message

DEPTH = 4000  # Messages that DDS keeps per topic while an update runs. Fast DDS holds no more than 5,000.
_TF_DEPTH = 100  # As in tf2's listener.
_CLASSES = {kind.__name__: kind for kind in (PointCloud2, Float32MultiArray, Float64MultiArray, Float32, Float64)}


class ReadingsSubscription:
    """One topic of readings. Clouds stay serialised.

    A best-effort subscription matches any publisher, but Fast DDS then loses most of a burst or a message of over half
    a megabyte, even on one host, and tags come in such bulk. So a `bulky` cloud topic is subscribed reliably, until a
    best-effort publisher appears on it.
    """

    def __init__(self, node: BaseNode, source: Input, bulky: bool, on_data: Callable[[], None]) -> None:
        self.source, self._node, self._on_data = source, node, on_data
        self._taken: list[tuple[Any, Mapping[str, Any]]] = []
        self._reliable = bulky and source.type == CLOUD and not self._has_best_effort_publisher()
        try:
            events = qos_events.SubscriptionEventCallbacks(incompatible_qos=lambda _: self.match_publishers())
            self._subscription = self._subscribe(events if self._reliable else None)
        except qos_events.UnsupportedEventTypeError:
            self._subscription = self._subscribe(None)

    def take(self) -> list[tuple[Any, Mapping[str, Any]]]:
        """All that has come, each with its message info."""
        taken, self._taken = self._taken + queued(self._subscription, DEPTH), []
        return taken

    def match_publishers(self) -> None:
        if self._reliable and self._has_best_effort_publisher():
            self._taken, self._reliable = self.take(), False
            self.close()
            self._subscription = self._subscribe(None)
            self._on_data()

    def close(self) -> None:
        self._node.destroy_subscription(self._subscription)

    def _has_best_effort_publisher(self) -> bool:
        publishers = self._node.get_publishers_info_by_topic(self.source.topic)
        return any(entry.qos_profile.reliability == ReliabilityPolicy.BEST_EFFORT for entry in publishers)

    def _subscribe(self, events: Any) -> Any:
        policy = ReliabilityPolicy.RELIABLE if self._reliable else ReliabilityPolicy.BEST_EFFORT
        # Humble's executor does not pass the message info on.
        callback = self._on_message if hasattr(Subscription, "CallbackType") else partial(self._on_message, info={})
        kind, qos = _CLASSES[self.source.type.rpartition("/")[2]], QoSProfile(depth=DEPTH, reliability=policy)
        options: dict[str, Any] = {"event_callbacks": events, "raw": self.source.type == CLOUD}
        return self._node.create_subscription(kind, self.source.topic, callback, qos, **options)

    def _on_message(self, message: Any, info: Mapping[str, Any]) -> None:
        self._taken.append((message, info))
        self._on_data()


class TransformListener:
    """Hands over the messages of /tf and /tf_static, with whether they are static, less the node's own targets."""

    def __init__(self, node: BaseNode, frame: str, on_messages: Callable[[list[Any], bool], None]) -> None:
        self._node, self._kind, self._on_messages = node, tf_message(), on_messages
        self._own = f"{node.full_name[1:]}/target_"
        # A text follows its length's last byte.
        self._marks = b"\0" + self._own.encode(), b"\0" + frame.encode() + b"\0"
        self._subscriptions: dict[bool, Any] = {}
        for static, topic in ((False, "/tf"), (True, "/tf_static")) if self._kind else ():
            durability = DurabilityPolicy.TRANSIENT_LOCAL if static else DurabilityPolicy.VOLATILE
            qos, callback = QoSProfile(depth=_TF_DEPTH, durability=durability), partial(self._on_message, static)
            self._subscriptions[static] = node.create_subscription(self._kind, topic, callback, qos, raw=True)

    def close(self) -> None:
        for subscription in self._subscriptions.values():
            self._node.destroy_subscription(subscription)

    def _on_message(self, static: bool, first: bytes) -> None:
        taken = (first, *(data for data, _ in queued(self._subscriptions[static], _TF_DEPTH)))
        messages = [deserialize_message(data, self._kind) for data in taken if not self._is_own(data)]
        for message in messages:
            message.transforms = [each for each in message.transforms if not each.child_frame_id.startswith(self._own)]
        self._on_messages(messages, static)

    def _is_own(self, data: bytes) -> bool:
        """Whether each transform names a target and the global frame, which is far quicker to count than to read."""
        return all(data.count(mark) == int.from_bytes(data[4:8], "little") for mark in self._marks)
