"""A thousand tags at 1 Hz over DDS: from a message's publication to the arrival of the poses that have used it.

Twelve receivers hear every tag. The readings come in each of the ways in which a site may send them. The targets, the
particles and the markers are subscribed too.
"""

import argparse
import gc
import struct
import time
from dataclasses import replace

import numpy as np
import results
from geometry_msgs.msg import PoseArray
from live import LiveTracker, live_tracker, machine
from rclpy.serialization import serialize_message
from sensor_msgs.msg import PointCloud2
from std_srvs.srv import Trigger
from visualization_msgs.msg import MarkerArray

from kviff_ros.core.readings import Readings
from kviff_ros.io.messages.stamps import to_stamp
from kviff_ros.nodes.common.cdr import first_stamp
from kviff_ros.nodes.common.messages import readings_cloud

SIDE, NOISE = 20.0, 4.0
SENSORS = np.array([(x, y, 0.0) for x in np.linspace(1, SIDE - 1, 4) for y in np.linspace(1, SIDE - 1, 3)])
IDS = [f"receiver-{n}" for n in range(len(SENSORS))]
SITE = {"sensors.ids": IDS, "sensors.x": SENSORS[:, 0], "sensors.y": SENSORS[:, 1], "sensors.scale": "db"}
SITE |= {"signal.amplitude": 1e-6, "signal.exponent": 2, "sensors.noise": NOISE, "sensors.window": 0.4}
# The axis of (tags, receivers) along which a second's readings are split into messages, and the seconds that they take.
WAYS = {
    "One cloud": (None, 0.0),
    "A message per tag, all at once": (0, 0.0),
    "A message per tag, spread over the second": (0, 1.0),
    "A message per receiver, all at once": (1, 0.0),
    "A message per receiver, spread over the second": (1, 1.0),
}
WARM_UP = 2  # seconds, in which the tags are born


def messages(places: np.ndarray, axis: int | None, random: np.random.Generator) -> list[bytes]:
    """One second's clouds, serialised ahead so that this process takes little of the machine."""
    distances = np.linalg.norm(places[:, None] - SENSORS[:, :2], axis=2)
    values = np.rint(random.normal(-60 - 20 * np.log10(distances + 0.1), NOISE))
    tags, sensors = np.indices(values.shape)
    parts = np.arange(values.size).reshape(values.shape)
    clouds = []
    for part in [parts.ravel()] if axis is None else np.moveaxis(parts, axis, 0):
        by, of = sensors.flat[part], tags.flat[part]
        readings = Readings(1.0, values.flat[part], tuple(IDS[n] for n in by), SENSORS[by])
        clouds.append(readings_cloud(replace(readings, tags=tuple(f"c0:ff:ee:{n:08x}" for n in of)), "map"))
    return list(map(serialize_message, clouds))


def measure(live: LiveTracker, answers: list, way: str, tags: int, seconds: int) -> tuple[object, ...]:
    (axis, spread), random = WAYS[way], np.random.default_rng(0)
    walks = random.uniform(0, SIDE, (tags, 2)) + random.normal(0, 0.5, (WARM_UP + seconds, tags, 2)).cumsum(axis=0)
    rounds = [messages(places.clip(0, SIDE), axis, random) for places in walks]
    live.listener.spin_until(
        live.node.create_client(Trigger, "kviff_tracker/reset").call_async(Trigger.Request()).done, 9
    )
    before = int(live.diagnostics["messages"]), int(live.diagnostics["dropped messages"])
    sent, started, cpu = [], time.time(), live.cpu_seconds()
    for second, clouds in enumerate(rounds):
        for index, cloud in enumerate(clouds):
            live.wait(started + second + spread * index / len(clouds) - time.time())
            sent.append(time.time())
            live.amplitudes.publish(cloud[:4] + struct.pack("<iI", *to_stamp(sent[-1])) + cloud[12:])
    live.wait(started + len(rounds) - time.time())
    busy = (live.cpu_seconds() - cpu) / len(rounds)
    live.wait(2.0)  # For the last answer, and for diagnostics that have counted it.
    heard, dropped = (
        int(live.diagnostics["messages"]) - before[0],
        int(live.diagnostics["dropped messages"]) - before[1],
    )
    stamps, arrivals = np.transpose([*answers, (np.inf, np.inf)])
    timed = np.array(sent[WARM_UP * len(rounds[0]) :])
    latencies = 1000 * (arrivals[np.searchsorted(stamps, timed)] - timed)
    median, tail = np.percentile(latencies, [50, 99], method="higher")
    lost = f"{len(sent) - heard + dropped} of {len(sent):,}"
    return way, lost, live.diagnostics["targets"], f"{median:.0f} ms", f"{tail:.0f} ms", f"{busy:.0%}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tags", type=int, default=1000)
    parser.add_argument("--seconds", type=int, default=20, help="timed for each way of sending")
    arguments = parser.parse_args()
    with live_tracker(SITE) as live:
        answers: list[tuple[float | None, float]] = []

        def on_poses(data: bytes) -> None:
            answers.append((first_stamp(data), time.time()))

        live.node.create_subscription(PoseArray, "kviff_tracker/poses", on_poses, 100, raw=True)
        for kind, name in ((PointCloud2, "targets"), (PointCloud2, "particles"), (MarkerArray, "markers")):
            live.node.create_subscription(kind, f"kviff_tracker/{name}", lambda _: None, 100, raw=True)
        live.wait(1.0)
        gc.freeze()
        rows = [measure(live, answers, way, arguments.tags, arguments.seconds) for way in WAYS]
    heading = ("Readings come as", "Messages lost", "Live tags", "Median latency", "99th percentile", "CPU, of a core")
    setting = (
        f"{arguments.tags:,} tags at 1 Hz, heard by {len(IDS)} receivers, for {arguments.seconds} s on {machine()}."
    )
    results.record("live_tags", f"{setting}\n\n{results.table(heading, rows)}")


if __name__ == "__main__":
    main()
