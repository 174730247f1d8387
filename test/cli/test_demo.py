import os
import re
import signal
import subprocess
import sys
import time
from contextlib import suppress

import pytest
from PIL import Image
from ros_support import TIMEOUT

from kviff_ros.cli.main import main
from kviff_ros.nodes.running.processes import private_domain

DEMO = [sys.executable, "-m", "kviff_ros.cli.main", "demo"]


@pytest.fixture
def demo(tmp_path):
    """`kviff demo` with no display, as the leader of a process group that holds its nodes too."""
    environment = {name: value for name, value in os.environ.items() if "DISPLAY" not in name}
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True, "start_new_session": True}
    with subprocess.Popen(DEMO, cwd=tmp_path, env=environment, **options) as process:
        yield process
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)


def nothing_left_of(process):
    """Python's own helpers for multiprocessing end a moment after their parent."""
    with pytest.raises(ProcessLookupError):
        for _ in range(100):
            os.killpg(process.pid, 0)
            time.sleep(0.1)
    return True


def test_the_demo_tracks_every_frame_and_saves_a_picture(demo, tmp_path):
    output, errors = demo.communicate(timeout=2 * TIMEOUT)
    assert demo.returncode == 0, errors
    assert "Frames tracked: 100 of 100" in output
    assert float(re.search(r"OMAT\): ([\d.]+)", output)[1]) < 0.03
    assert re.search(r"median [\d.]+ ms, 99th percentile [\d.]+ ms", output)
    with Image.open(tmp_path / "kviff.png") as picture:
        assert (0, 0x72, 0xB2) in {colour for _, colour in picture.convert("RGB").getcolors(2**24)}  # Target 0.
    assert nothing_left_of(demo)


def test_sigterm_takes_the_nodes_down_too(demo):
    assert any("runs on" in line for line in demo.stderr)
    demo.terminate()
    _, errors = demo.communicate(timeout=TIMEOUT)
    assert demo.returncode == 128 + signal.SIGTERM
    assert "Traceback" not in errors
    assert nothing_left_of(demo)


@pytest.mark.parametrize("name", ["run.mp4", "nowhere/run.gif"])
def test_a_picture_that_cannot_be_written_is_refused_before_the_run(tmp_path, capsys, name):
    assert main(["demo", "--save", str(tmp_path / name)]) == 2
    output, errors = capsys.readouterr()
    assert not output
    assert name in errors


def test_a_private_domain_stays_on_this_host_and_is_not_given_twice(monkeypatch):
    monkeypatch.setenv("ROS_DISCOVERY_SERVER", "127.0.0.1")
    before = dict(os.environ)
    with private_domain():
        first = os.environ["ROS_DOMAIN_ID"]
        assert os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] == "LOCALHOST"
        assert "ROS_DISCOVERY_SERVER" not in os.environ
        for _ in range(500):
            with private_domain():
                assert os.environ["ROS_DOMAIN_ID"] not in (first, "0")
    assert dict(os.environ) == before
