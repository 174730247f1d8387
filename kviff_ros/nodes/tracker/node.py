"""kviff_tracker: the lifecycle, the parameters and the services around a Session."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from lifecycle_msgs.srv import ChangeState
from rcl_interfaces.msg import SetParametersResult
from rclpy.context import Context
from rclpy.lifecycle import LifecycleNodeMixin, TransitionCallbackReturn
from rclpy.parameter import Parameter
from std_srvs.srv import Trigger

from kviff_ros.core.errors import InputError
from kviff_ros.io.formats.parameter_file import inline_sensors, write_parameters
from kviff_ros.io.output import replacing
from kviff_ros.nodes.common import settings
from kviff_ros.nodes.common.arguments import Arguments
from kviff_ros.nodes.common.base import BaseNode
from kviff_ros.nodes.tracker.diagnostics import LoggedFaults, described
from kviff_ros.nodes.tracker.session import Session
from kviff_ros.parameters.parameters import DECLARATIONS, Parameters

_MARK = b"# Written by the tracker's service ~/save, which replaces only a file that starts with this line.\n"


class TrackerNode(LifecycleNodeMixin, BaseNode):
    """Configure builds the filter and the publishers; activate subscribes.

    Raises:
        InputError: A start-up parameter is wrong.
    """

    def __init__(self, arguments: Arguments, context: Context | None = None) -> None:
        BaseNode.__init__(self, "kviff_tracker", arguments, context)
        LifecycleNodeMixin.__init__(self)
        self._change_state = self._service_change_state.callback
        self._service_change_state.callback = self._on_change_state
        self._session: Session | None = None
        self._failure: Exception | None = None
        self._values = settings.declare(self, arguments)
        self.add_on_set_parameters_callback(self._on_parameters)
        self.create_service(Trigger, "~/reset", self._on_reset)
        self.create_service(Trigger, "~/save", self._on_save)
        if Parameters(self._given()).autostart:
            self.trigger_configure()
            if self._failure is not None:
                raise self._failure
            self.trigger_activate()

    def on_configure(self, state: Any) -> TransitionCallbackReturn:
        try:
            self._session = Session(self, self._given())
        except Exception as error:  # rclpy would swallow it without a word.
            self._failure = error
            if self.executor is not None:  # Otherwise __init__ raises it.
                self.get_logger().error(f"cannot configure: {error}")
            return TransitionCallbackReturn.FAILURE
        tracker = self._session.tracker
        status, method = tracker.status(), tracker.parameters.filter.method
        self.get_logger().info(f"{method} runs on {status.device} ({status.reason}); kernel sum: {status.kernel}")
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

    def _given(self) -> dict[str, Any]:
        return inline_sensors(self._values, Path(), LoggedFaults(self))

    def _on_change_state(self, request: ChangeState.Request, response: ChangeState.Response) -> ChangeState.Response:
        """Refuse a transition that the state does not have. On Humble and Jazzy, rclpy would end the process."""
        wanted = request.transition
        for number, label, *_ in self._state_machine.available_transitions:
            if label == wanted.label if wanted.label else number == wanted.id:
                return self._change_state(request, response)
        state = self._state_machine.current_state[1]
        hint = "; under a lifecycle manager, set autostart to false" if self._values.get("autostart", True) else ""
        self.get_logger().warning(f"there is no transition {wanted.label or wanted.id!r:.40} from {state}{hint}")
        response.success = False
        return response

    def _on_parameters(self, requested: list[Parameter]) -> SetParametersResult:
        try:
            changes = settings.changes(self._values, requested)
            if changes and self._session is not None:
                for name in changes:
                    if not DECLARATIONS[name].live:
                        raise InputError(f"{name} can change only while the node is unconfigured")
                self._session.learning.retune(changes)
        except Exception as error:
            return SetParametersResult(successful=False, reason=_reason(error))
        self._values |= changes
        return SetParametersResult(successful=True)

    def _on_reset(self, _request: Trigger.Request, response: Trigger.Response) -> Trigger.Response:
        def reset(session: Session) -> str:
            session.reset()
            return "started again"

        return self._serve(reset, response)

    def _on_save(self, _request: Trigger.Request, response: Trigger.Response) -> Trigger.Response:
        def save(session: Session) -> str:
            return f"saved {save_parameters(session.learning.values(), self.full_name)}"

        return self._serve(save, response)

    def _serve(self, action: Callable[[Session], str], response: Trigger.Response) -> Trigger.Response:
        try:
            if self._session is None:
                raise InputError("the node is not configured")
            response.success, response.message = True, action(self._session)
        except Exception as error:
            response.success, response.message = False, _reason(error)
        return response


def _reason(error: Exception) -> str:
    """A user's model or a GPU may raise anything, and the node has to stay up."""
    return str(error) if isinstance(error, InputError) else described(error)


def save_parameters(values: Mapping[str, Any], node: str) -> Path:
    """Write the values to their `save_file`, or to the default for the node of this full name, and return the path.

    Anyone on the domain can call the service, so it never replaces a file that it has not written itself.

    Raises:
        InputError: The file cannot be written.
    """
    home = Path(os.path.expanduser(os.environ.get("ROS_HOME") or "~/.ros")).absolute()
    path = Path(values["save_file"] or home / "kviff" / f"{node.strip('/').replace('/', '.')}.yaml")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        if path.exists() and not _is_ours(path):
            raise InputError(f"cannot write {path}: it holds something else; move it, or set save_file to another")
        with replacing(path) as temporary:
            # A file without an amplitude would have the next node learn the law afresh.
            write_parameters(temporary, Parameters(values).changed(also=["signal.amplitude"]))
            temporary.write_bytes(_MARK + temporary.read_bytes())
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
    return path


def _is_ours(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(len(_MARK)) in (_MARK, b"")
