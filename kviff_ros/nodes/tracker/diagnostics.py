"""The nodes' diagnostics and their log of faults. A user's motion model or a broken GPU must not end the tracker."""

import math
import time
import traceback
from collections import deque
from collections.abc import Callable, Mapping
from functools import wraps
from typing import TYPE_CHECKING, Any

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from std_msgs.msg import Header

from kviff_ros.core.estimate import Estimate
from kviff_ros.core.faults import Faults
from kviff_ros.nodes.common.base import BaseNode

if TYPE_CHECKING:  # The player reads these diagnostics, and does without torch.
    from kviff_ros.tracking.tracker import Tracker

PERIOD = 1.0
PUBLISHERS_ON = "publishers on "
SUBSCRIBERS_ON = "subscribers on "
_LOG_AGAIN = 60.0  # Seconds before a kind of fault is logged again.
_RECENT = 5.0  # Seconds for which a fault keeps the level at WARN.
_SAMPLES = 1000  # Updates behind the latency figures.
_LONG = 1.0  # Seconds. A shorter gap between messages is no pause: they may come in bursts.
_RHYTHM = 3  # Silence is a fault only if it is this many times as long as the pauses before it.


class LoggedFaults(Faults):
    """A node's faults. Each kind is logged at most once a minute.

    Attributes:
        last_seen: By kind, on the monotonic clock.
    """

    def __init__(self, node: BaseNode) -> None:
        super().__init__(self.log)
        self._node = node
        self._logged: dict[str, float] = {}
        self.last_seen: dict[str, float] = {}

    def log(self, kind: str, message: str) -> None:
        now = self.last_seen[kind] = time.monotonic()
        if now - self._logged.get(kind, -math.inf) >= _LOG_AGAIN:
            self._logged[kind] = now
            self._node.get_logger().warning(f"{kind}: {message}")

    def recent(self) -> list[str]:
        return [kind for kind, when in self.last_seen.items() if when > time.monotonic() - _RECENT]

    def status(self, role: str, hardware: str, level: Any, text: str, values: Mapping[str, object]) -> DiagnosticArray:
        """The node's message for /diagnostics: the `values`, then each fault's count and latest explanation."""
        values = {**values, **self.counts, **{f"last {kind}": message for kind, message in self.messages.items()}}
        entry = DiagnosticStatus(name=f"{self._node.full_name[1:]}: {role}", hardware_id=hardware, level=level)
        entry.message = text
        entry.values = [KeyValue(key=key, value=str(value)) for key, value in values.items()]
        return DiagnosticArray(header=Header(stamp=self._node.get_clock().now().to_msg()), status=[entry])


class Diagnostics:
    """Gathers what happens between configure and cleanup, and reports it as one status."""

    def __init__(self, node: BaseNode) -> None:
        self._node = node
        self.faults = LoggedFaults(node)
        self._last_message = time.monotonic()
        self._pauses = deque([0.0], maxlen=2)  # The last two between messages.
        self._messages = self._updates = self._targets = 0
        self._timings: dict[str, deque[float]] = {name: deque(maxlen=_SAMPLES) for name in ("step", "latency")}
        self._latest: Estimate | None = None
        self._stall = ""
        self._updated = -math.inf

    def received(self, count: int) -> None:
        now = time.monotonic()
        if self._messages and now - self._last_message > _LONG:
            self._pauses.append(now - self._last_message)
        self._messages += count
        self._last_message = now

    def updated(self, estimate: Estimate, step: float) -> None:
        self._updates += 1
        self._updated = time.monotonic()
        self._latest = estimate
        self._timings["step"].append(step)

    def published(self, targets: int, latency: float | None) -> None:
        """`latency` is None for tags that go out again with no news."""
        self._targets = targets
        if latency is not None:
            self._timings["latency"].append(latency)

    def report(
        self, tracker: "Tracker", topics: dict[str, str], others: Mapping[str, object], problems: list[str]
    ) -> DiagnosticArray:
        """The status of an active tracker that listens to `topics`, given by name with their types.

        `others` and `problems` are further values, and further reasons for a warning.
        """
        status, p = tracker.status(), tracker.parameters
        publishers = {topic: self._node.count_publishers(topic) for topic in topics}
        timeout, published = p.sensors.timeout, any(publishers.values())
        if published:  # A tag may be silent for long, or away.
            timeout = max(timeout, _RHYTHM * min(self._pauses), p.targets.timeout * tracker.tagged)
        problems = self._stalled(timeout, topics, published) + problems
        if self._latest is not None and self._latest.searching:
            problems.append("searching: the readings do not fit the targets")
        troubled = {"silent": status.silent, "faulty": status.faulty, "relearnt": status.relearnt}
        for what, sensors in troubled.items():
            if sensors:
                problems.append(f"{what} sensors: {', '.join(sensors[:8])}{' and more' if sensors[8:] else ''}")
        faults = [kind for kind in self.faults.recent() if kind != self._stall]
        if self.faults.last_seen.get("failed update", -math.inf) > self._updated:  # It lasts until one succeeds.
            faults = list(dict.fromkeys([*faults, "failed update"]))

        values: dict[str, object] = {"device": status.device, "device reason": status.reason, "kernel": status.kernel}
        values |= {**self._figures(), **others}
        values |= {f"{what} sensors": ", ".join(sensors) for what, sensors in troubled.items()}
        values |= {PUBLISHERS_ON + topic: count for topic, count in publishers.items()}
        values |= {"dropped messages": 0}
        level = DiagnosticStatus.WARN if problems or faults else DiagnosticStatus.OK
        if "failed update" in faults:
            level = DiagnosticStatus.ERROR
        text = "; ".join(problems + faults) or ("tracking" if self._updates else "waiting for readings")
        return self.faults.status("tracking", status.device, level, text, values)

    def _figures(self) -> dict[str, object]:
        figures: dict[str, object] = {"messages": self._messages, "updates": self._updates}
        if (latest := self._latest) is not None:
            figures |= {"targets": self._targets, "searching": str(latest.searching).lower()}
            figures |= {"ESS": f"{latest.ess:.3f}", "fit": f"{latest.fit:.3g}"}
        for name, seconds in self._timings.items():
            if ordered := sorted(seconds):
                median, tail = (1000 * ordered[round(share * (len(ordered) - 1))] for share in (0.5, 0.99))
                figures |= {f"{name} median (ms)": f"{median:.2f}", f"{name} p99 (ms)": f"{tail:.2f}"}
        return figures

    def _stalled(self, timeout: float, topics: dict[str, str], published: bool) -> list[str]:
        """The likely cause, if nothing has come for `timeout` seconds. Each spell counts as one fault."""
        clock, kind, cause = self._node.get_clock(), "", ""
        if self._node.on_sim_time and not clock.now().nanoseconds and not self._node.count_publishers("/clock"):
            kind, cause = "no clock", "use_sim_time is set, but nothing publishes /clock; play the bag with --clock"
        elif time.monotonic() - self._last_message > timeout:
            kind, cause = "no readings", self._why_no_readings(topics, published)
        if kind and kind != self._stall:
            self.faults.report(kind, cause)
        self._stall = kind
        return [f"{kind}: {cause}"] if kind else []

    def _why_no_readings(self, topics: dict[str, str], published: bool) -> str:
        names = ", ".join(list(topics)[:3]) + (" or the other input topics" if len(topics) > 3 else "")
        if not published:
            if self._messages:
                return f"the publisher of {names} has gone"
            return f"nothing publishes {names}; check the topic's name, the namespace and ROS_DOMAIN_ID"
        for topic, expected in topics.items():
            for publisher in self._node.get_publishers_info_by_topic(topic):
                if publisher.topic_type != expected:
                    return f"{topic} is published as {publisher.topic_type}, but listed as {expected}"
        return f"the publisher of {names} sends nothing: it is paused, hangs or has died"


class Guard:
    """Wraps callbacks. An error in one is counted and followed by `recover`, which may fail as well."""

    def __init__(self, faults: Faults, recover: Callable[[], None]) -> None:
        self._faults, self._recover = faults, recover

    def __call__(self, callback: Callable[..., None]) -> Callable[..., None]:
        @wraps(callback)  # rclpy reads the signature.
        def guarded(*arguments: Any) -> None:
            try:
                callback(*arguments)
            except Exception as error:
                outcome = "starting again"
                try:
                    self._recover()
                except Exception as second:
                    outcome = f"starting again failed too, with {described(second)}"
                self._faults.report("failed update", f"{described(error)}; {outcome}")

        return guarded


def described(error: Exception) -> str:
    place = traceback.extract_tb(error.__traceback__)[-1]
    return f"{error!r:.300} at {place.filename}:{place.lineno}"
