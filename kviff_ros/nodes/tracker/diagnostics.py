"""The tracker's diagnostics and its log of faults."""

import math
import time
from collections import deque
from typing import TYPE_CHECKING

import numpy as np
from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue

from kviff_ros.core.faults import Faults
from kviff_ros.nodes.common.base import BaseNode
from kviff_ros.nodes.common.settings import full_name

if TYPE_CHECKING:  # The player reads these diagnostics, and does without torch.
    from kviff_ros.core.estimate import Estimate
    from kviff_ros.tracking.tracker import Tracker

PERIOD = 1.0
PUBLISHERS_ON = "publishers on "
SUBSCRIBERS_ON = "subscribers on "
_LOG_AGAIN = 60.0  # Seconds before a kind of fault is logged again.
_RECENT = 5.0  # Seconds for which a fault keeps the level at WARN.
_SAMPLES = 1000  # Updates behind the latency figures.


class FaultLog:
    """A listener for `Faults` that logs each kind at most once a minute."""

    def __init__(self, node: BaseNode) -> None:
        self._logger = node.get_logger()
        self._logged: dict[str, float] = {}
        self.last_seen: dict[str, float] = {}

    def __call__(self, kind: str, message: str) -> None:
        now = self.last_seen[kind] = time.monotonic()
        if now - self._logged.get(kind, -math.inf) >= _LOG_AGAIN:
            self._logged[kind] = now
            self._logger.warning(f"{kind}: {message}")


class Diagnostics:
    """Gathers what happens between configure and cleanup, and reports it as one status."""

    def __init__(self, node: BaseNode) -> None:
        self._node, self._log = node, FaultLog(node)
        self.faults = Faults(self._log)
        self.last_message = time.monotonic()
        self._messages = self._updates = 0
        self._timings: deque[tuple[float, float]] = deque(maxlen=_SAMPLES)
        self._latest: Estimate | None = None
        self._stall = ""

    def received(self, count: int) -> None:
        self._messages += count
        self.last_message = time.monotonic()

    def updated(self, estimate: "Estimate", step: float, latency: float) -> None:
        self._updates += 1
        self._latest = estimate
        self._timings.append((step, latency))

    def report(
        self, tracker: "Tracker", topics: dict[str, str], waiting: int, subscribers: dict[str, int]
    ) -> DiagnosticArray:
        """The status of an active tracker that listens to `topics`, given by name with their types."""
        status = tracker.status()
        publishers = {topic: self._node.count_publishers(topic) for topic in topics}
        problems = self._stalled(tracker.parameters.sensors.timeout, topics, any(publishers.values()))
        if self._latest is not None and self._latest.searching:
            problems.append("searching: the readings do not fit the targets")
        for what, sensors in (("silent", status.silent), ("faulty", status.faulty)):
            if sensors:
                problems.append(f"{what} sensors: {', '.join(sensors[:8])}{' and more' if sensors[8:] else ''}")
        recent = time.monotonic() - _RECENT
        problems += [kind for kind, when in self._log.last_seen.items() if when > recent and kind != self._stall]

        values = {"device": status.device, "kernel": status.kernel, **self._figures(), "waiting messages": waiting}
        values |= {"silent sensors": ", ".join(status.silent), "faulty sensors": ", ".join(status.faulty)}
        values |= {PUBLISHERS_ON + topic: count for topic, count in publishers.items()}
        values |= {SUBSCRIBERS_ON + topic: count for topic, count in subscribers.items()}
        values |= {"dropped messages": 0, **self.faults.counts}
        values |= {f"last {kind}": message for kind, message in self.faults.messages.items()}
        entry = DiagnosticStatus(name=f"{full_name(self._node)[1:]}: tracking", hardware_id=status.device)
        entry.level = DiagnosticStatus.WARN if problems else DiagnosticStatus.OK
        entry.message = "; ".join(problems) or ("tracking" if self._updates else "waiting for readings")
        entry.values = [KeyValue(key=key, value=str(value)) for key, value in values.items()]
        message = DiagnosticArray(status=[entry])
        message.header.stamp = self._node.get_clock().now().to_msg()
        return message

    def _figures(self) -> dict[str, object]:
        figures: dict[str, object] = {"messages": self._messages, "updates": self._updates}
        if (latest := self._latest) is not None:
            figures |= {"targets": len(latest.targets), "searching": str(latest.searching).lower()}
            figures |= {"ESS": f"{latest.ess:.3f}", "fit": f"{latest.fit:.3g}"}
            medians, tails = 1000 * np.percentile(self._timings, [50, 99], axis=0)
            for name, median, tail in zip(("step", "latency"), medians, tails, strict=True):
                figures |= {f"{name} median (ms)": f"{median:.2f}", f"{name} p99 (ms)": f"{tail:.2f}"}
        return figures

    def _stalled(self, timeout: float, topics: dict[str, str], published: bool) -> list[str]:
        """The likely cause, if nothing has come for `timeout` seconds. Each spell counts as one fault."""
        clock, kind, cause = self._node.get_clock(), "", ""
        if self._node.on_sim_time and not clock.now().nanoseconds and not self._node.count_publishers("/clock"):
            kind, cause = "no clock", "use_sim_time is set, but nothing publishes /clock; play the bag with --clock"
        elif time.monotonic() - self.last_message > timeout:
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
