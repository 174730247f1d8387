"""The simulator and the tracker at ten times the usual rate, with faults injected at random between them.

One fault is injected at a time. The tracker has recovered when it answers a later frame with an OMAT below 0.1, and the
time to recover runs from the first clean frame to that answer. The status is 1 after a crash or a non-finite output.
"""

import argparse
import random
import time
from collections import OrderedDict, defaultdict
from contextlib import ExitStack
from dataclasses import replace

import numpy as np
import results
from geometry_msgs.msg import PoseArray, PoseWithCovarianceStamped
from live import LiveTracker, live_tracker, machine
from sensor_msgs.msg import PointCloud2
from soak_faults import FAULTS, PAUSES
from std_srvs.srv import Trigger
from tqdm import tqdm
from visualization_msgs.msg import MarkerArray

from kviff_ros.evaluation.scores import omat
from kviff_ros.io.messages.cloud import decode_cloud
from kviff_ros.io.messages.stamps import to_seconds
from kviff_ros.nodes.common.messages import positions_of, readings_cloud
from kviff_ros.nodes.running.processes import node_process, ros_arguments
from kviff_ros.scenarios import SCENARIOS

SCENARIO = "multi_target_bias"  # Its pull keeps the targets among the sensors, however long the run.
RATE, STEPS = 100.0, 3000
FOUND = 0.1
GIVE_UP = 20.0  # Seconds after which a fault counts as not recovered from.
RESTART, POSE = "simulator stopped and restarted", "NaN in initialpose"


def seconds(message) -> float:
    return round(to_seconds(message.header.stamp.sec, message.header.stamp.nanosec), 6)


class Soak:
    """Passes the simulator's frames on to the tracker, some of them spoilt, and judges the answers."""

    def __init__(self, live: LiveTracker, seed: int) -> None:
        self.live, self.seed, self.random = live, seed, random.Random(seed)
        self.simulator = ExitStack()
        self.frames = self.answers = self.good = self.non_finite = 0
        self.spoil, self.left, self.shift = None, 0, 0.0
        self.truth, self.sent = {}, OrderedDict()
        self.clean_since = self.recovered = None
        node = live.node
        node.create_subscription(PoseArray, "truth", lambda m: self.truth.update({seconds(m): positions_of(m)}), 1000)
        node.create_subscription(PointCloud2, "clean", self.on_frame, 1000)
        node.create_subscription(PoseArray, "kviff_tracker/poses", self.on_poses, 1000)
        node.create_subscription(PointCloud2, "kviff_tracker/particles", lambda _: None, 10, raw=True)
        node.create_subscription(MarkerArray, "kviff_tracker/markers", lambda _: None, 10, raw=True)
        self.reset, self.last_stamp = node.create_client(Trigger, "kviff_tracker/reset"), float("inf")
        self.pose_tool = node.create_publisher(PoseWithCovarianceStamped, "initialpose", 1)

    def restart_simulator(self) -> None:
        self.simulator.close()
        self.live.wait(0.5)  # Its last frames are still queued here.
        parameters = {"scenario": SCENARIO, "seed": self.seed, "rate": RATE, "steps": STEPS, "loop": True}
        arguments = ros_arguments(parameters, "-r", "amplitudes:=clean", "--log-level", "warn")
        self.simulator.enter_context(node_process("simulator", arguments))
        self.shift = 0.0

    def inject(self, name: str) -> float | None:
        """Inject a fault, and return the seconds to recover from it."""
        if name == RESTART:
            self.restart_simulator()
        elif name == POSE:
            message = PoseWithCovarianceStamped()
            message.pose.pose.position.x = float("nan")
            self.pose_tool.publish(message)
        elif name in PAUSES:
            self.shift += PAUSES[name]
        else:
            self.left, make = FAULTS[name]
            self.spoil = make(self.random)
        self.clean_since = self.recovered = None
        if self.live.listener.spin_until(lambda: self.clean_since, 60.0):
            self.live.listener.spin_until(lambda: self.recovered, GIVE_UP)
        return self.recovered and self.recovered - self.clean_since

    def on_frame(self, cloud: PointCloud2) -> None:
        now, original = time.monotonic(), seconds(cloud)
        readings = decode_cloud(cloud, original)
        if original - self.last_stamp > 1.0:  # A new round. The simulator cannot see the tracker behind this relay.
            self.reset.call_async(Trigger.Request())
            self.truth = {stamp: places for stamp, places in self.truth.items() if stamp >= original}
        self.last_stamp, readings = original, replace(readings, time=round(original + self.shift, 6))
        self.frames += 1
        if self.left:
            self.left -= 1
            clouds = self.spoil(readings)
        else:
            self.clean_since = self.clean_since or now
            clouds = [readings_cloud(readings, "map")]
        # A flood's copies have later stamps, and this frame's truth. An earlier stamp is a frame that was held back.
        for stamp in {readings.time, *(stamp for stamp in map(seconds, clouds) if stamp > readings.time)}:
            self.sent[stamp] = now, original
            self.sent.move_to_end(stamp)
        while len(self.sent) > STEPS:
            self.sent.popitem(last=False)
        for cloud in clouds:
            self.live.amplitudes.publish(cloud)

    def on_poses(self, message: PoseArray) -> None:
        positions = positions_of(message)
        self.answers += 1
        self.non_finite += not np.isfinite(positions).all()
        sent, original = self.sent.get(seconds(message), (0.0, None))
        if original in self.truth and np.isfinite(positions).all() and omat(positions, self.truth[original]) < FOUND:
            self.good += 1
            if self.clean_since and sent >= self.clean_since and not self.recovered:
                self.recovered = time.monotonic()


def recovery_row(name: str, times: list[float | None]) -> tuple[object, ...]:
    known = [1000 * value for value in times if value is not None] or [float("nan")]
    return name, len(times), times.count(None), f"{np.median(known):.0f} ms", f"{max(known):.0f} ms"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=30.0)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    duration, recoveries, memory = 60 * arguments.minutes, defaultdict(list), []

    parameters = SCENARIOS[SCENARIO].simulate(arguments.seed).parameters
    with live_tracker(parameters) as live, tqdm(total=round(duration), unit="s", disable=None) as bar:
        soak, names, due = Soak(live, arguments.seed), [*FAULTS, *PAUSES, POSE, RESTART], []
        with soak.simulator:
            soak.restart_simulator()
            if not live.listener.spin_until(lambda: soak.answers >= 200, 120.0):
                raise SystemExit("the tracker does not answer")
            started = time.monotonic()
            while (elapsed := time.monotonic() - started) < duration and live.process.poll() is None:
                memory.append(live.megabytes())
                due = due or soak.random.sample(names, len(names))  # Every kind once, in a random order.
                recoveries[due[-1]].append(soak.inject(due.pop()))
                live.wait(soak.random.uniform(0.5, 3.0))
                bar.update(round(elapsed) - bar.n)
        crashed = live.process.poll() is not None
        memory += [] if crashed else [live.megabytes()]
        timings = ", ".join(live.diagnostics[f"{name} median (ms)"] + " ms" for name in ("step", "latency"))
        failed, dropped = (int(live.diagnostics.get(kind, 0)) for kind in ("failed update", "dropped messages"))

    rows = [recovery_row(name, recoveries[name]) for name in names if name in recoveries]
    rows.append(recovery_row("all", [value for times in recoveries.values() for value in times]))
    heading = ("Fault", "Injected", f"Not recovered in {GIVE_UP:g} s", "Median recovery", "Longest")
    results.record("soak_faults", results.table(heading, rows))
    figures = [
        ("Frames simulated", soak.frames),
        ("Updates", soak.answers),
        (f"Updates with an OMAT below {FOUND}", f"{soak.good / soak.answers:.1%}"),
        ("Messages dropped as overdue", dropped),
        ("Median step and latency, last 1,000 updates", timings),
        ("Crashes", int(crashed)),
        ("Updates that raised an error", failed),
        ("Non-finite outputs", soak.non_finite),
        (
            "Memory at the start, middle and end",
            ", ".join(f"{memory[i]:.0f} MB" for i in (0, len(memory) // 2, -1)),
        ),
    ]
    setting = f"`{SCENARIO}` at {RATE:g} Hz for {elapsed / 60:.1f} minutes on {machine()}."
    results.record("soak", f"{setting}\n\n{results.table(('Measure', 'Value'), figures)}")
    return int(crashed or failed > 0 or soak.non_finite > 0)


if __name__ == "__main__":
    raise SystemExit(main())
