"""What the nodes have in common."""

from collections.abc import Callable, Mapping
from contextlib import ExitStack
from typing import Any

from rclpy.clock import Clock, ClockType
from rclpy.context import Context
from rclpy.exceptions import NameValidationException
from rclpy.node import Node

from kviff_ros.core.errors import InputError
from kviff_ros.io.messages.stamps import NANOSECONDS
from kviff_ros.nodes.common.arguments import Arguments

try:
    import rclpy.event_handler as qos_events
except ImportError:  # Humble
    import rclpy.qos_event as qos_events  # type: ignore[no-redef]

DEPTH = 100  # Of an output. A reliable publisher can resend only what it still holds, and a backlog comes in a burst.
_SOONEST = 1e-5  # Seconds. A timer with a period of 0 is always ready.


class BaseNode(Node):
    """A node as `main` runs it: spun until it has `finished` or a signal comes, then told to `finish`.

    Attributes:
        opened: What is to be closed when the node is destroyed.
    """

    def __init__(self, name: str, arguments: Arguments, context: Context | None) -> None:
        self.opened = ExitStack()  # rclpy also destroys a node that could not start.
        super().__init__(name, context=context, cli_args=arguments.ros, use_global_arguments=False)
        self.full_name = f"{self.get_namespace().rstrip('/')}/{self.get_name()}"
        self.finished = False
        self._steady_clock = Clock(clock_type=ClockType.STEADY_TIME)

    @property
    def on_sim_time(self) -> bool:
        return bool(self.get_parameter("use_sim_time").value)

    def seconds(self) -> float:
        """The time on ROS's clock."""
        return float(self.get_clock().now().nanoseconds / NANOSECONDS)

    def destroy_node(self) -> None:
        self.opened.close()
        super().destroy_node()

    def finish(self) -> None:
        """The last work before the process exits."""

    def create_publisher(self, *arguments: Any, **options: Any) -> Any:
        """Without rclpy's handlers for incompatible listeners, who are told themselves.

        The executor goes through every handler at each wake-up, and there may be hundreds of publishers.
        """
        options.setdefault("event_callbacks", qos_events.PublisherEventCallbacks(use_default_callbacks=False))
        return super().create_publisher(*arguments, **options)

    def create_steady_timer(self, period: float, callback: Callable[[], None]) -> Any:
        """A timer that runs even while simulated time stands still."""
        return self.create_timer(period, callback, clock=self._steady_clock)

    def resolve(self, topic: str, parameter: str) -> str:
        """The full name of a topic that a parameter gave."""
        try:
            return str(self.resolve_topic_name(topic))
        except (NameValidationException, RuntimeError, ValueError):
            raise InputError(f"{parameter}: {topic!r:.80} is not a valid ROS name") from None


def queued(subscription: Any, most: int) -> list[tuple[Any, Mapping[str, Any]]]:
    """Take the messages that DDS holds, each with its message info, as an executor would one by one."""
    messages: list[tuple[Any, Mapping[str, Any]]] = []
    with (handle := subscription.handle):
        while len(messages) < most and (taken := handle.take_message(subscription.msg_type, subscription.raw)):
            messages.append(taken)
    return messages


def restart(timer: Any, seconds: float) -> None:
    """Have a timer fire next in so many seconds."""
    timer.timer_period_ns = int(1e9 * max(seconds, _SOONEST))
    timer.reset()


def tf_message() -> Any:
    """tf2_msgs/TFMessage, or None with the ROS wheels, which lack it."""
    try:
        from tf2_msgs.msg import TFMessage
    except ImportError:
        return None
    return TFMessage
