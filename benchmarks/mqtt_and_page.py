"""How much kviff_mqtt takes from a real Mosquitto, and how smoothly a real Chromium draws the page.

python benchmarks/mqtt_and_page.py    # About 40 s.
"""

import argparse
import sys
import tempfile
import threading
import time
from contextlib import closing
from pathlib import Path

import numpy as np
import results
from live import cpu_seconds, machine
from sensor_msgs.msg import PointCloud2
from std_msgs.msg import Header

from kviff_ros.nodes.common.messages import encode_targets, particle_cloud, stamp_of
from kviff_ros.nodes.running.listener import Listener
from kviff_ros.nodes.running.processes import node_process, private_domain, ros_arguments

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "test"))
from live_support import Broker, chromium, espresense, free_port, listens, table, until

RECEIVERS = 6
FRAME_GAPS = """(seconds) => new Promise((done) => {
  const times = [], note = (time) => (times.push(time) && time - times[0] < 1000 * seconds
    ? requestAnimationFrame(note) : done(times.slice(1).map((time, index) => time - times[index])));
  requestAnimationFrame(note);
})"""


def bridge_row(listener: Listener, tags: int, seconds: int) -> list[str]:
    """Each receiver reports each tag once a second."""
    heard: list[int] = []
    subscription = listener.node.create_subscription(PointCloud2, "amplitudes", lambda c: heard.append(c.width), 1000)
    with tempfile.TemporaryDirectory() as folder, Broker(Path(folder)).start() as broker:
        client, payload = broker.client(), espresense("tag", -70.25)
        values = {"mqtt.host": "127.0.0.1", "mqtt.port": broker.port, "mqtt.record": Path(folder) / "heard.csv"}
        with node_process("mqtt", ros_arguments(values, "--log-level", "warn")) as bridge:
            while not listener.spin_until(lambda: heard, 0.5):
                client.hear("first", "r0", -70)
            listener.spin_until(lambda: False, 1.0)
            heard.clear()
            start, before, sent = time.monotonic(), cpu_seconds(bridge.pid), seconds * tags * RECEIVERS
            for number in range(seconds * tags):
                for receiver in range(RECEIVERS):
                    client.paho.publish(f"espresense/devices/tag{number % tags}/r{receiver}", payload)
                if number % 20 == 0:
                    listener.spin_until(lambda: False, start + number / tags - time.monotonic())
            listener.spin_until(lambda: sum(heard) >= sent, 30.0)
            rate, used = sum(heard) / (time.monotonic() - start), cpu_seconds(bridge.pid) - before
    listener.node.destroy_subscription(subscription)
    figures = f"{rate:,.0f} readings a second, {sent - sum(heard):,} of {sent:,} lost, {used / seconds:.0%} of a core"
    return [f"The bridge, recording: {tags:,} tags at {RECEIVERS} receivers, once a second", figures]


def page_row(listener: Listener, tags: int, seconds: int) -> list[str]:
    """Every tag walks, and has a new estimate five times a second."""
    targets, particles = (
        listener.node.create_publisher(PointCloud2, f"kviff_tracker/{t}", 1) for t in ("targets", "particles")
    )
    random, names, port, done = (
        np.random.default_rng(0),
        [f"tag{n}" for n in range(tags)],
        free_port(),
        threading.Event(),
    )
    centres, phases = random.uniform(5, 55, (tags, 2)), random.uniform(0, 2 * np.pi, tags)

    def walk() -> None:
        while not done.wait(0.2):
            now = time.time()
            places = centres + 4 * np.column_stack([np.cos(phases + now / 4), np.sin(phases + now / 4)])
            header, dots = Header(stamp=stamp_of(now)), places[:, None] + random.normal(0, 0.5, (tags, 10, 2))
            targets.publish(encode_targets(header, table(names, places, time=now), 0.0))
            particles.publish(particle_cloud(header, np.arange(tags), dots, 0.0))

    values = {"web.port": port, "area": [0, 0, 60, 60]}
    with node_process("web", ros_arguments(values, "--log-level", "warn")), chromium() as browser:
        (walker := threading.Thread(target=walk, daemon=True)).start()
        until(lambda: listens(port))
        page = browser.new_page(viewport={"width": 1280, "height": 800})
        page.goto(f"http://127.0.0.1:{port}/")
        page.wait_for_selector("#targets li")
        time.sleep(2.0)  # The trails grow.
        gaps = page.evaluate(FRAME_GAPS, seconds)
        done.set()
        walker.join()
    figures = f"{1000 / np.mean(gaps):.0f} frames a second, 99% of them within {np.percentile(gaps, 99):.0f} ms"
    return [f"The page at 1280 × 800, with no GPU: {tags:,} moving tags", figures]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tags", type=int, default=1000)
    parser.add_argument("--seconds", type=int, default=10)
    arguments = parser.parse_args()
    with private_domain(), closing(Listener("benchmark")) as listener:
        rows = [row(listener, arguments.tags, arguments.seconds) for row in (bridge_row, page_row)]
    results.record("mqtt_and_page", results.table(["Load", f"On {machine()}"], rows))


if __name__ == "__main__":
    main()
