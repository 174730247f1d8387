"""What the four nodes have in common."""

from collections.abc import Callable
from typing import Any

from rclpy.clock import Clock, ClockType
from rclpy.context import Context
from rclpy.exceptions import NameValidationException
from rclpy.node import Node

from kviff_ros.core.errors import InputError
from kviff_ros.nodes.common.arguments import Arguments


class BaseNode(Node):
    """A node as `main` runs it: spun until it has `finished` or a signal comes, then told to `finish`."""

    def __init__(self, name: str, arguments: Arguments, context: Context | None) -> None:
        super().__init__(name, context=context, cli_args=arguments.ros, use_global_arguments=False)
        self.finished = False
        self._steady_clock = Clock(clock_type=ClockType.STEADY_TIME)

    @property
    def on_sim_time(self) -> bool:
        return bool(self.get_parameter("use_sim_time").value)

    def finish(self) -> None:
        """The last work before the process exits."""

    def create_steady_timer(self, period: float, callback: Callable[[], None]) -> Any:
        """A timer that runs even while simulated time stands still."""
        return self.create_timer(period, callback, clock=self._steady_clock)

    def resolve(self, topic: str, parameter: str) -> str:
        """The full name of a topic that a parameter gave."""
        try:
            return str(self.resolve_topic_name(topic))
        except (NameValidationException, RuntimeError, ValueError):
            raise InputError(f"{parameter}: {topic!r:.80} is not a valid ROS name") from None


def queued(subscription: Any, most: int) -> list[tuple[Any, int]]:
    """Take the messages that DDS holds, as an executor would one by one.

    Each comes with its arrival in nanoseconds of the wall clock, or 0 where the middleware does not tell.
    """
    messages: list[tuple[Any, int]] = []
    with subscription.handle:
        while len(messages) < most and (taken := subscription.handle.take_message(subscription.msg_type, False)):
            messages.append((taken[0], taken[1]["received_timestamp"]))
    return messages
