"""kviff_tracker: the lifecycle, the parameters and the reset service around a Session."""

from pathlib import Path
from typing import Any

from rcl_interfaces.msg import SetParametersResult
from rclpy.context import Context
from rclpy.lifecycle import LifecycleNodeMixin, TransitionCallbackReturn
from rclpy.parameter import Parameter
from std_srvs.srv import Trigger

from kviff_ros.core.errors import InputError
from kviff_ros.io.formats.parameter_file import inline_sensors
from kviff_ros.nodes.common import settings
from kviff_ros.nodes.common.arguments import Arguments
from kviff_ros.nodes.common.base import BaseNode
from kviff_ros.nodes.tracker.session import Session
from kviff_ros.parameters.parameters import DECLARATIONS, Parameters


class TrackerNode(LifecycleNodeMixin, BaseNode):
    """Configure builds the filter and the publishers; activate subscribes.

    Raises:
        InputError: A start-up parameter is wrong.
    """

    def __init__(self, arguments: Arguments, context: Context | None = None) -> None:
        BaseNode.__init__(self, "kviff_tracker", arguments, context)
        LifecycleNodeMixin.__init__(self)
        self._session: Session | None = None
        self._failure: Exception | None = None
        self._values = settings.declare(self, arguments)
        self.add_on_set_parameters_callback(self._on_parameters)
        self.create_service(Trigger, "~/reset", self._on_reset)
        if self._checked_parameters()["autostart"]:
            self.trigger_configure()
            if self._failure is not None:
                raise self._failure
            self.trigger_activate()

    def on_configure(self, state: Any) -> TransitionCallbackReturn:
        try:
            self._session = Session(self, self._checked_parameters())
        except Exception as error:  # rclpy would swallow it without a word.
            self._failure = error
            if self.executor is not None:  # Otherwise __init__ raises it.
                self.get_logger().error(f"cannot configure: {error}")
            return TransitionCallbackReturn.FAILURE
        tracker = self._session.tracker
        status, method = tracker.status(), tracker.parameters.filter.method
        self.get_logger().info(f"{method} runs on {status.device}; kernel sum: {status.kernel}")
        return TransitionCallbackReturn.SUCCESS

    def on_activate(self, state: Any) -> TransitionCallbackReturn:
        if self._session is not None:
            self._session.activate()
        return TransitionCallbackReturn.SUCCESS

    def on_deactivate(self, state: Any) -> TransitionCallbackReturn:
        if self._session is not None:
            self._session.deactivate()
        return TransitionCallbackReturn.SUCCESS

    def on_cleanup(self, state: Any) -> TransitionCallbackReturn:
        self.finish()
        return TransitionCallbackReturn.SUCCESS

    on_shutdown = on_error = on_cleanup

    def finish(self) -> None:
        if self._session is not None:
            self._session.close()
            self._session = None

    def _checked_parameters(self) -> Parameters:
        return Parameters(inline_sensors(self._values, Path()))

    def _on_parameters(self, requested: list[Parameter]) -> SetParametersResult:
        try:
            changes = settings.changes(self._values, requested)
            if changes and self._session is not None:
                for name in changes:
                    if not DECLARATIONS[name].live:
                        raise InputError(f"{name} can change only while the node is unconfigured")
                self._session.tracker.retune(changes)
        except InputError as error:
            return SetParametersResult(successful=False, reason=str(error))
        self._values |= changes
        return SetParametersResult(successful=True)

    def _on_reset(self, _request: Trigger.Request, response: Trigger.Response) -> Trigger.Response:
        if self._session is not None:
            self._session.reset()
        response.success = self._session is not None
        response.message = "started again" if response.success else "the node is not configured"
        return response
