"""What the benchmarks of the running nodes share: a tracker or all of `kviff live`, and their use of the machine."""

import os
import platform
import signal
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

from diagnostic_msgs.msg import DiagnosticArray
from sensor_msgs.msg import PointCloud2

from kviff_ros.io.formats.parameter_file import write_parameters
from kviff_ros.nodes.running.listener import Listener
from kviff_ros.nodes.running.processes import node_process, private_domain, ros_arguments
from kviff_ros.nodes.tracker.diagnostics import PUBLISHERS_ON

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "test"))
from live_support import Broker, espresense, free_port, nodes_of, until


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
        return cpu_seconds(self.process.pid)

    def megabytes(self) -> float:
        return megabytes(self.process.pid)

    def _connected(self) -> bool:
        found = self.diagnostics.get(PUBLISHERS_ON + "/amplitudes") == "1"
        return found and self.amplitudes.get_subscription_count() > 0

    def _on_diagnostics(self, message: DiagnosticArray) -> None:
        self.diagnostics = {entry.key: entry.value for entry in message.status[0].values}


@contextmanager
def live_tracker(values: Mapping) -> Iterator[LiveTracker]:
    with private_domain(), ExitStack() as stack:
        yield LiveTracker(stack, values)


class LiveCommand:
    """`kviff live --web` on a Mosquitto of its own, given only the (m, 2) places of the receivers."""

    def __init__(self, stack: ExitStack, sensors: Sequence, arguments: Sequence[str]) -> None:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        (folder / "sensors.csv").write_text("id,x,y\n" + "".join(f"r{n},{x},{y}\n" for n, (x, y) in enumerate(sensors)))
        self.broker = stack.enter_context(Broker(folder).start())
        self.client = self.broker.client(prepare=lambda client: client.reconnect_delay_set(0.1, 0.1))
        self.sent = 0
        port = free_port()
        self.url = f"http://127.0.0.1:{port}/"
        self._command = [sys.executable, "-m", "kviff_ros.cli.main", "live", "--sensors", folder / "sensors.csv"]
        self._command += ["--mqtt", f"127.0.0.1:{self.broker.port}", "--state", folder / "state", "--web"]
        self._command += ["--set", f"web.port={port}", "--set", "web.open=false", *arguments]
        self._stack = stack
        self.start()
        until(lambda: self.client.on("kviff/status")[-1:] == ["online"])

    def start(self) -> None:
        self._process = self._stack.enter_context(subprocess.Popen(self._command))
        self._stack.callback(self._process.send_signal, signal.SIGINT)

    def processes(self) -> dict[str, int]:
        return {"command": self._process.pid, **nodes_of(self._process.pid)}

    def send(self, tag: str, sensor: int, rssi: float) -> None:
        self.client.paho.publish(f"espresense/devices/{tag}/r{sensor}", espresense(tag, rssi))
        self.sent += 1


@contextmanager
def live_command(sensors: Sequence, *arguments: str) -> Iterator[LiveCommand]:
    with private_domain(), ExitStack() as stack:
        yield LiveCommand(stack, sensors, arguments)


def cpu_seconds(pid: int) -> float:
    """Of a process, and of its children that have ended."""
    ticks = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:15]
    return sum(map(int, ticks)) / os.sysconf("SC_CLK_TCK")


def megabytes(pid: int) -> float:
    """Resident memory."""
    return int(Path(f"/proc/{pid}/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 1e6


def machine() -> str:
    names = [line for line in Path("/proc/cpuinfo").read_text().splitlines() if line.startswith("model name")]
    return f"{names[0].partition(': ')[2] if names else platform.machine()}, {os.cpu_count()} cores"
