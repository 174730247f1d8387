"""kviff doctor: what this machine has, and whether it works."""

import argparse
import os
import platform
import subprocess
import sys
from collections.abc import Iterator
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from kviff_ros.scenarios.scenario import Run

SUMMARY = "Check the versions, the middleware, Numba and each device, and print a report to paste into a bug report."

_PACKAGES = ("kviff_ros", "torch", "numpy", "scipy", "numba", "matplotlib", "rosbags", "paho-mqtt", "setuptools")
# The only variables that are shown. Others may hold passwords, addresses or the names of hosts.
_VARIABLES = (
    *("ROS_DISTRO", "RMW_IMPLEMENTATION", "ROS_DOMAIN_ID", "ROS_AUTOMATIC_DISCOVERY_RANGE", "ROS_LOCALHOST_ONLY"),
    *("CUDA_VISIBLE_DEVICES", "NUMBA_DISABLE_JIT"),
)
_MIDDLEWARE = "import rclpy.utilities as u; print(u.get_rmw_implementation_identifier())"
_PATIENCE = 60.0  # seconds for rclpy to load, on a slow board
# Each scenario, its steps, and the median error above which something is broken: three times the usual.
_PROBLEMS = (("multi_target", 30, 0.06), ("tags", 8, 10.0))


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "The status is 1 if a device gives no or wrong results. A missing GPU, Numba or ROS is only reported."
    )


def run(arguments: argparse.Namespace) -> int:
    failed = False
    for label, text in _report():
        failed |= "FAILED" in text
        print(f"{label:<14}{_without_home(text)}", flush=True)
    return int(failed)


def _report() -> Iterator[tuple[str, str]]:
    yield "system", f"{platform.system()} {platform.release()} {platform.machine()}, {os.cpu_count()} cores"
    yield "python", platform.python_version()
    yield from ((name, _version(name)) for name in _PACKAGES)
    yield "environment", " ".join(f"{name}={os.environ[name]}" for name in _VARIABLES if name in os.environ) or "-"
    yield "middleware", _middleware()
    try:
        yield from _computing()
    except ImportError as error:
        yield "filter", f"FAILED: {error}"


def _computing() -> Iterator[tuple[str, str]]:
    import torch

    from kviff_ros.accel import dispatch
    from kviff_ros.filters.devices.choice import gpu_count, probe
    from kviff_ros.scenarios import SCENARIOS
    from kviff_ros.tracking.device import choose_device

    cache = "work, but their cache cannot be written" if dispatch.prepare() and dispatch.uncached else "work"
    yield "Numba loops", dispatch.UNAVAILABLE or cache
    devices = ["cpu"]
    if not gpu_count():
        yield "GPU", f"none is seen by CUDA {torch.version.cuda}" if torch.version.cuda else "this torch has no CUDA"
    for index in range(gpu_count()):
        fault = probe(name := f"cuda:{index}")
        yield name, f"does not work: {fault}" if fault else f"{torch.cuda.get_device_name(index)} works"
        devices += [] if fault else [name]
    for scenario, steps, bound in _PROBLEMS:
        problem = SCENARIOS[scenario].simulate(0, steps)
        yield from ((scenario, line) for line in _compared(problem, devices, bound))
        yield scenario, "auto takes {}: {}".format(*choose_device(problem.parameters))


def _compared(problem: "Run", devices: list[str], bound: float) -> Iterator[str]:
    """Each device draws its own random numbers, so two agree to a fraction of their error and no closer."""
    import numpy as np

    from kviff_ros.evaluation.trial import follow, true_positions
    from kviff_ros.filters.devices.choice import first_line
    from kviff_ros.tracking.tracker import Tracker

    on_cpu = None
    for device in devices:
        try:
            tracker = Tracker(problem.parameters.updated({"filter.device": device}))
            _, positions, seconds = follow(tracker, problem)
            if tracker.status().device != device:
                raise RuntimeError(tracker.status().reason)
            error = np.nanmedian(np.linalg.norm(positions - true_positions(problem), axis=2))
            line = f"{device}: {1e3 * np.median(seconds):.3g} ms an update, median error {error:.3g}"
            if device == "cpu":
                on_cpu = positions
            elif on_cpu is not None:
                line += f", {np.nanmedian(np.linalg.norm(positions - on_cpu, axis=2)):.2g} from the CPU's estimates"
            yield line if error < bound else f"{line}: FAILED, since that should be under {bound}"
        except Exception as error:  # To report it is what this command is for.
            yield f"{device}: FAILED with {type(error).__name__}: {first_line(error)}"


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "not installed"


def _middleware() -> str:
    """Asked of another process, because a middleware that cannot be loaded ends the one that tries."""
    try:
        done = subprocess.run([sys.executable, "-c", _MIDDLEWARE], capture_output=True, text=True, timeout=_PATIENCE)
    except subprocess.TimeoutExpired:
        return f"rclpy did not load within {_PATIENCE:.0f} s"
    if done.returncode:
        return f"rclpy does not work: {(done.stderr.strip().splitlines() or ['no message'])[-1]:.300}"
    return done.stdout.strip()


def _without_home(text: str) -> str:
    """An error may name a file, and its path the user."""
    home = os.path.expanduser("~")
    return text.replace(home + os.sep, "~" + os.sep) if len(Path(home).parts) > 1 else text
