"""The launch files, through the real launch service. The ROS wheels lack it; `colcon test` has it."""

import signal
import subprocess
import sys

import pytest
from geometry_msgs.msg import PoseArray
from ros_support import RADIO, ROOT, TIMEOUT, seconds_of, tag_cloud
from sensor_msgs.msg import PointCloud2

from kviff_ros.cli.main import main
from kviff_ros.io.formats.parameter_file import write_parameters

pytest.importorskip("launch_ros", reason="launch_ros comes with a ROS 2 installation, and is not on PyPI")

LAUNCH = "from ros2cli.cli import main; raise SystemExit(main())"


@pytest.fixture
def launch(graph):
    def start(file, *arguments):
        command = [sys.executable, "-c", LAUNCH, "launch", "--noninteractive", str(ROOT / file), *arguments]
        process = graph.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE, text=True))
        graph.callback(process.send_signal, signal.SIGINT)
        return process

    return start


def stops_cleanly(process):
    process.send_signal(signal.SIGINT)
    output, _ = process.communicate(timeout=TIMEOUT)
    return "finished cleanly" in output and "Traceback" not in output and "has died" not in output


def test_demo(graph, launch):
    process = launch("launch/demo.launch.py", "scenario:=multi_target_bias", "method:=enkf", "seed:=4", "rviz:=false")
    poses = graph.collect(PoseArray, "/kviff_tracker/poses")
    graph.until(lambda: poses)
    assert len(poses[0].poses) == 4
    assert stops_cleanly(process)


@pytest.mark.parametrize(
    ("arguments", "namespaces"),
    [(("launch/tracker.launch.py", "namespace:=lab"), ["lab"]), (("examples/zones.launch.py",), ["hall", "workshop"])],
)
def test_trackers_subscribe_in_their_namespaces(graph, launch, arguments, namespaces):
    process = launch(*arguments)
    graph.until(lambda: all(graph.node.count_subscribers(f"/{namespace}/amplitudes") for namespace in namespaces))
    assert stops_cleanly(process)


def test_the_shards_example_shares_out_the_tags(graph, launch, tmp_path):
    write_parameters(tmp_path / "params.yaml", RADIO)
    process = launch("examples/shards.launch.py", f"params_file:={tmp_path}/params.yaml")
    shards = [graph.collect(PoseArray, f"/kviff_tracker_{k}/poses") for k in (0, 1)]
    amplitudes = graph.publisher(PointCloud2, "/amplitudes")
    graph.until(lambda: amplitudes.get_subscription_count() == 2)
    amplitudes.publish(tag_cloud(1.0, dict.fromkeys("abcdefgh", (2.0, 4.0))))
    graph.until(lambda: all(shards))
    assert [len(heard[-1].poses) for heard in shards] == [4, 4]
    assert stops_cleanly(process)


def test_replay_ends_with_the_recording(graph, launch, tmp_path):
    assert main(["simulate", "multi_target", "--seed", "0", "--out", str(tmp_path)]) == 0
    files = f"recording:={tmp_path}/readings.csv", f"params_file:={tmp_path}/params.yaml"
    process = launch("launch/replay.launch.py", *files, "rviz:=false")
    poses = graph.collect(PoseArray, "/kviff_tracker/poses")
    graph.until(lambda: process.poll() is not None)
    assert process.returncode == 0
    assert seconds_of(poses[-1]) == 10.0  # The last frame. How many came before it depends on discovery.


def test_the_tags_demo_with_the_live_page(graph, launch):
    process = launch("launch/demo.launch.py", "scenario:=tags", "rviz:=false", "web:=true")
    poses = graph.collect(PoseArray, "/kviff_tracker/poses")
    graph.until(lambda: poses and "kviff_web" in graph.node.get_node_names())
    assert len(poses[0].poses) > 100
    assert stops_cleanly(process)
