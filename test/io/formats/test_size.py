"""Memory, measured in a process of its own, since SQLite's is hidden from tracemalloc."""

import os
import subprocess
import sys

import pytest
from recording_support import saved

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="reads the memory in use from /proc")

PRELUDE = """
import re, resource, sys
from kviff_ros.io.formats.parameter_file import load_parameters
from kviff_ros.io.source import read_recording
from kviff_ros.core.errors import InputError
from kviff_ros.core.faults import Faults

def kilobytes(name):
    return int(re.search(name + r":\\s*(\\d+)", open("/proc/self/status").read())[1])

def count(path):
    return sum(len(readings.values) for readings in read_recording(path, load_parameters(None), Faults()))
"""


def run(script, *paths):
    command = [sys.executable, "-c", PRELUDE + script, *paths]
    environment = os.environ | {"OMP_NUM_THREADS": "1"}
    return subprocess.run(command, env=environment, capture_output=True, text=True, check=True).stdout.splitlines()


def test_ten_times_the_shuffled_rows_take_no_more_memory(tmp_path):
    def shuffled(rows):
        lines = (f"{i * 7919 % rows // 10},the sensor with a long name number {i % 10},{i}.5\n" for i in range(rows))
        return saved(tmp_path, "time,sensor,value\n" + "".join(lines), f"{rows}.csv")

    output = run(
        "for path in sys.argv[1:]: print(count(path), kilobytes('VmHWM'))", shuffled(15_000), shuffled(150_000)
    )
    (short, before), (long, after) = (map(int, line.split()) for line in output)
    assert (short, long) == (15_000, 150_000)
    assert after - before < 4000  # The rows alone would take 8,000 as bytes, and 40,000 as objects.


def test_files_past_the_limits_are_refused_under_a_cap_on_memory_and_processor_time(tmp_path):
    endless = saved(tmp_path, "time,sensor,value\n1,a,", "line.csv")
    os.truncate(endless, 10**10)  # A sparse file: its ten gigabytes of zeros take no room.
    files = {
        endless: "line 2: the line is longer than the limit of 1000000",
        saved(tmp_path, "time,sensor,value\n" + "1,a,2\n" * 65_537, "stamp.csv"): "limit of 65536",
        saved(tmp_path, "time," + ",".join(f"s{i}" for i in range(5000)) + "\n1,2\n", "wide.csv"): "limit of 4096",
        saved(tmp_path, "time,sensor,value\n" + '"a\n",' * 300_000, "row.csv"): "row is longer than the limit",
        saved(tmp_path, "sensors.ids: [a]\nmap: {origin: [0, 0], shape: [99999, 99999]}", "map.yaml"): "limit is",
    }
    script = """
resource.setrlimit(resource.RLIMIT_AS, (1024 * kilobytes("VmSize") + 200 * 2**20,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (60, 60))
for path in sys.argv[1:]:
    try:
        print(load_parameters(path) if path.endswith("yaml") else count(path))
    except InputError as error:
        print(error)
"""
    for line, expected in zip(run(script, *files), files.values(), strict=True):
        assert expected in line
