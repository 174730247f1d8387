"""What the benchmarks of the running nodes share: a tracker process, its diagnostics, and its use of the machine."""

import os
import platform
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

from diagnostic_msgs.msg import DiagnosticArray
from sensor_msgs.msg import PointCloud2

from kviff_ros.io.formats.parameter_file import write_parameters
from kviff_ros.nodes.running.listener import Listener
from kviff_ros.nodes.running.processes import node_process, private_domain, ros_arguments
from kviff_ros.nodes.tracker.diagnostics import PUBLISHERS_ON


class LiveTracker:
    """kviff_tracker in its own process, with a publisher; each of the two has found the other."""

    def __init__(self, stack: ExitStack, values: Mapping) -> None:
        file = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "params.yaml"
        write_parameters(file, values)
        self.listener = stack.enter_context(closing(Listener("benchmark")))
        self.node = self.listener.node
        self.diagnostics: dict[str, str] = {}
        self.amplitudes = self.node.create_publisher(PointCloud2, "amplitudes", 1000)
        self.node.create_subscription(DiagnosticArray, "/diagnostics", self._on_diagnostics, 10)
        self.process = stack.enter_context(node_process("tracker", ros_arguments({}, "--params-file", str(file))))
        if not self.listener.spin_until(self._connected, 180):
            raise SystemExit("the tracker did not start")

    def wait(self, seconds: float) -> None:
        self.listener.spin_until(lambda: False, seconds)

    def cpu_seconds(self) -> float:
        user, system = Path(f"/proc/{self.process.pid}/stat").read_text().rpartition(")")[2].split()[11:13]
        return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")

    def megabytes(self) -> float:
        """Resident memory."""
        return int(Path(f"/proc/{self.process.pid}/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 1e6

    def _connected(self) -> bool:
        found = self.diagnostics.get(PUBLISHERS_ON + "/amplitudes") == "1"
        return found and self.amplitudes.get_subscription_count() > 0

    def _on_diagnostics(self, message: DiagnosticArray) -> None:
        self.diagnostics = {entry.key: entry.value for entry in message.status[0].values}


@contextmanager
def live_tracker(values: Mapping) -> Iterator[LiveTracker]:
    with private_domain(), ExitStack() as stack:
        yield LiveTracker(stack, values)


def machine() -> str:
    names = [line for line in Path("/proc/cpuinfo").read_text().splitlines() if line.startswith("model name")]
    return f"{names[0].partition(': ')[2] if names else platform.machine()}, {os.cpu_count()} cores"
