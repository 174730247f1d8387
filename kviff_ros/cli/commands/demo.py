"""kviff demo: the simulator, the tracker and the viewer as real nodes."""

import argparse

from kviff_ros.cli.options import add_seed
from kviff_ros.scenarios import NAMES

SUMMARY = "Run the simulator, the tracker and the viewer as ROS 2 nodes on this host, and print the error and latency."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "scenario",
        metavar="SCENARIO",
        nargs="?",
        default="multi_target",
        choices=NAMES,
        help=f"one of {', '.join(NAMES)} (default: %(default)s)",
    )
    add_seed(parser, "which run")
    parser.add_argument("--headless", action="store_true", help="open no window, even if there is a display")
    parser.add_argument(
        "--web",
        action="store_true",
        help="repeat it in a browser, with no window, until Ctrl-C (with --headless: serve the page during one run)",
    )
    parser.add_argument(
        "--save",
        metavar="FILE",
        default="",
        help="write the last frame as a .png, or the whole run as a .gif (default with no window: kviff.png)",
    )


def run(arguments: argparse.Namespace) -> int:
    from kviff_ros.nodes.main import require_ros

    require_ros()
    from kviff_ros.nodes.running.demo import run_demo

    return run_demo(arguments.scenario, arguments.seed, arguments.headless, arguments.save, arguments.web)
