import argparse
import re

import pytest
import torch
from stand_in_gpu import stand_in_gpu

from kviff_ros.cli.commands import doctor


@pytest.fixture
def report(capsys, monkeypatch):
    monkeypatch.setattr(doctor, "_PROBLEMS", (("multi_target", 4, 0.2), ("tags", 1, 10.0)))
    monkeypatch.setattr("kviff_ros.tracking.device._chosen", {})
    return lambda: (doctor.run(argparse.Namespace()), capsys.readouterr().out)


def test_the_report_has_the_versions_and_the_speeds_and_no_secret(report, monkeypatch):
    monkeypatch.setenv("KVIFF_MQTT_PASSWORD", "hunter2")
    monkeypatch.setenv("ROS_DOMAIN_ID", "17")
    status, said = report()
    assert status == 0
    assert re.search(rf"^torch +{re.escape(torch.__version__.partition('+')[0])}", said, re.M)
    assert re.search(r"^middleware +rmw_\w+$", said, re.M)
    assert re.findall(r"^(\w+) +cpu: [\d.e+]+ ms an update, median error", said, re.M) == ["multi_target", "tags"]
    assert "ROS_DOMAIN_ID=17" in said
    assert "hunter2" not in said


def test_a_gpu_is_compared_with_the_cpu_and_one_that_fails_is_named(report, monkeypatch):
    monkeypatch.setattr(torch.cuda, "get_device_name", lambda index: "Stand-in")
    monkeypatch.setattr("kviff_ros.filters.devices.choice.seconds_per_step", lambda step: 1.0)
    monkeypatch.setattr(doctor, "_middleware", lambda: "-")
    with stand_in_gpu() as gpu:
        gpu.broken = "median"  # Only the summed update takes one on the device.
        status, said = report()
    assert status == 1
    assert "Stand-in works" in said
    assert re.search(r"^multi_target +cuda:0: FAILED with RuntimeError: .*CUDA error", said, re.M)
    assert float(re.search(r"^tags +cuda:0: .*, (\S+) from the CPU's estimates$", said, re.M)[1]) < 1.0


def test_a_middleware_that_is_not_there_is_reported(monkeypatch):
    monkeypatch.setenv("RMW_IMPLEMENTATION", "rmw_absent")
    assert doctor._middleware().startswith("rclpy does not work: ")


def test_the_home_folder_is_not_named(monkeypatch):
    monkeypatch.setenv("HOME", "/home/someone")
    assert doctor._without_home("cannot open /home/someone/lib/x.so") == "cannot open ~/lib/x.so"
