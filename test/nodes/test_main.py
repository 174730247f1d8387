"""The nodes as processes of their own."""

import signal
import subprocess
import sys

import numpy as np
import pytest
from ros_support import ROOT, SOURCE, TIMEOUT, Rig, amplitudes, cloud, positions
from sensor_msgs.msg import PointCloud2

PIPED = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}


def test_plain_clouds_get_poses_and_particles_back_frame_by_frame_until_ctrl_c(graph):
    rig = Rig(graph, site={"max_delay": 1000}, process=PIPED)  # No layout and no start: the defaults.
    particles = graph.collect(PointCloud2, "kviff_tracker/particles")
    while not (particles and rig.poses):  # Discovery runs separately for each topic.
        rig.publish()
        graph.listener.spin_until(lambda: particles and rig.poses, 0.2)
        assert rig.time < 100 + TIMEOUT
    frames = [cloud(rig.time + index / 10, amplitudes(SOURCE, seed=index)) for index in range(1, 31)]
    for frame in frames:
        rig.amplitudes.publish(frame)
    graph.until(lambda: particles[-1].header == rig.poses[-1].header == frames[-1].header)
    for answers in (rig.poses, particles):
        assert [answer.header for answer in answers[-30:]] == [frame.header for frame in frames]
    assert particles[-1].width == 500
    assert positions(rig.poses[-1]) == pytest.approx(np.array([SOURCE]), abs=0.15)

    rig.process.send_signal(signal.SIGINT)
    output, _ = rig.process.communicate(timeout=TIMEOUT)
    assert rig.process.returncode == 0
    assert "kviff runs on" in output
    assert "Traceback" not in output


def test_the_example_script_finds_its_source(graph):
    graph.spawn("tracker", {})
    command = [sys.executable, ROOT / "examples/publish_readings.py", *graph.arguments({})]
    words = subprocess.run(command, capture_output=True, text=True, timeout=TIMEOUT, check=True).stdout.split()
    assert [float(word) for word in words[-2:]] == pytest.approx(SOURCE, abs=0.25)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_in_the_middle_of_an_update_ends_the_node_cleanly(graph, tmp_path, number):
    (tmp_path / "ambush.py").write_text(
        "import os, pathlib\n"
        "def f(state, dt):\n"
        "    if pathlib.Path('armed').exists():\n"
        f"        os.kill(os.getpid(), {int(number)})\n"
        "    return state\n"
    )
    rig = Rig(graph, {"motion.model": "ambush:f"}, process={**PIPED, "cwd": tmp_path})
    (tmp_path / "armed").touch()
    while rig.process.poll() is None:  # Like a sensor, which goes on sending whether or not a frame got through.
        rig.publish()
        graph.listener.spin_until(lambda: rig.process.poll() is not None, 0.1)
        assert rig.time < 100 + TIMEOUT
    output, _ = rig.process.communicate(timeout=TIMEOUT)
    assert rig.process.returncode == 0
    assert "Traceback" not in output
    graph.until(lambda: not rig.amplitudes.get_subscription_count())


@pytest.mark.parametrize(
    ("node", "parameters", "others", "message"),
    [
        ("tracker", {"motion.noise": 0}, (), "motion.noise must be a number from 1e-09 to 1e+09, not '0'"),
        ("player", {"recording": "nowhere.csv"}, (), "nowhere.csv"),
        ("player", {"sped": 2}, (), "the nearest name is speed"),
        ("player", {}, ("--params-file", "nowhere.yaml"), "nowhere.yaml"),
        ("player", {}, ("--", "walk.csv"), "unexpected argument 'walk.csv'"),
        ("viewer", {"save": "picture.bmp", "headless": True}, (), "picture.bmp"),
    ],
)
def test_a_mistake_gets_one_line_and_status_2(graph, node, parameters, others, message):
    process = graph.spawn(node, parameters, *others, **PIPED)
    output, _ = process.communicate(timeout=TIMEOUT)
    assert process.returncode == 2
    assert output.startswith(f"kviff_{node}: ")
    assert message in output
    assert output.count("\n") == 1


def test_help_needs_neither_ros_nor_torch():
    program = (
        "import sys; from kviff_ros.nodes.main import player; player(); print({'rclpy', 'torch'} & set(sys.modules))"
    )
    output = subprocess.run(
        [sys.executable, "-c", program, "--help"], capture_output=True, text=True, check=True
    ).stdout
    assert "speed (default 1.0)" in output
    assert output.endswith("set()\n")
