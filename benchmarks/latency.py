"""From a reading's publication to its poses' arrival, between two processes over DDS; and the idle node's CPU.

The particles and the markers are subscribed. The filter step is the node's own figure for the same frames.
"""

import argparse
import gc
import time

import numpy as np
import results
from geometry_msgs.msg import PoseArray
from live import live_tracker, machine
from sensor_msgs.msg import PointCloud2
from std_srvs.srv import Trigger
from visualization_msgs.msg import MarkerArray

from kviff_ros.nodes.common.messages import readings_cloud
from kviff_ros.scenarios import SCENARIOS

SCENARIO = "multi_target"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=10, help="runs of 100 frames, each from a seed of its own")
    parser.add_argument("--rate", type=float, default=10.0, help="frames a second")
    parser.add_argument("--idle", type=float, default=30.0, help="seconds over which the idle node's CPU is measured")
    parser.add_argument("--seed", type=int, default=0, help="the first run's")
    parser.add_argument("--particles", type=int, default=500)
    arguments = parser.parse_args()
    runs = [SCENARIOS[SCENARIO].simulate(arguments.seed + run) for run in range(arguments.runs)]

    with live_tracker(runs[0].parameters.updated({"filter.particles": arguments.particles})) as live:
        sent, latencies, others = {}, [], []

        def on_poses(message: PoseArray) -> None:
            latencies.append(time.perf_counter() - sent[message.header.stamp.sec, message.header.stamp.nanosec])

        live.node.create_subscription(PoseArray, "kviff_tracker/poses", on_poses, 100)
        # Raw, so that this process's own decoding does not hold up its look at the poses.
        for kind, name in ((PointCloud2, "particles"), (MarkerArray, "markers")):
            live.node.create_subscription(kind, f"kviff_tracker/{name}", lambda _: others.append(1), 100, raw=True)
        reset, frames = live.node.create_client(Trigger, "kviff_tracker/reset"), arguments.runs * len(runs[0].readings)
        gc.freeze()

        cpu, started = live.cpu_seconds(), time.monotonic()
        live.wait(arguments.idle)
        idle = (live.cpu_seconds() - cpu) / (time.monotonic() - started)

        cpu, started = live.cpu_seconds(), time.monotonic()
        for run in runs:  # One long run would not do: its targets drift away from the sensors.
            for readings in run.readings:
                cloud, due = readings_cloud(readings, "map"), time.monotonic() + 1 / arguments.rate
                sent[cloud.header.stamp.sec, cloud.header.stamp.nanosec] = time.perf_counter()
                live.amplitudes.publish(cloud)
                live.wait(due - time.monotonic())
            live.listener.spin_until(reset.call_async(Trigger.Request()).done, 10.0)
        busy = (live.cpu_seconds() - cpu) / (time.monotonic() - started)
        live.listener.spin_until(lambda: live.diagnostics["updates"] == str(frames), 5.0)
        step, slow_step = (float(live.diagnostics[f"step {which} (ms)"]) for which in ("median", "p99"))

    median, worst = 1000 * np.percentile(latencies, [50, 99])
    rows = [
        ("Frames answered", f"{len(latencies)} of {frames}", ""),
        ("Particle and marker messages", len(others), ""),
        ("Filter step, median", f"{step:.2f} ms", "1"),
        ("Filter step, 99th percentile", f"{slow_step:.2f} ms", f"{slow_step / step:.2f}"),
        ("Reading to poses, median", f"{median:.2f} ms", f"{median / step:.2f}"),
        ("Reading to poses, 99th percentile", f"{worst:.2f} ms", f"{worst / step:.2f}"),
        ("CPU while tracking", f"{busy:.1%} of a core", ""),
        ("CPU while idle", f"{idle:.2%} of a core", ""),
    ]
    table = results.table(("Measure", "Value", "In filter steps"), rows)
    results.record("latency", f"`{SCENARIO}` at {arguments.rate:g} Hz on {machine()}.\n\n{table}")


if __name__ == "__main__":
    main()
