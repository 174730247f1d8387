"""kviff live: the MQTT bridge, the tracker and the live page as real nodes."""

import argparse
import sys
from pathlib import Path
from typing import Any

from kviff_ros.cli import options
from kviff_ros.cli.console import say
from kviff_ros.core.faults import Faults
from kviff_ros.parameters.bridge_declarations import MQTT, PASSWORD_VARIABLE, WEB

SUMMARY = "Track the tags that an MQTT broker reports, send their positions back, and show them in a browser."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--sensors",
        metavar="FILE",
        type=Path,
        help="a CSV file with id,x,y[,z], whose ids are the receivers' names in the topics; not needed with --params",
    )
    parser.add_argument(
        "--mqtt",
        metavar="BROKER",
        help="HOST, HOST:PORT or USER@HOST, after mqtts:// for TLS (default: mqtt.host of --params, or localhost). "
        f"The password is read from the variable {PASSWORD_VARIABLE}, or from mqtt.password_file",
    )
    options.add_preset(parser)
    parser.add_argument(
        "--params",
        metavar="FILE",
        type=Path,
        help="a parameter file, as kviff calibrate writes it (default: readings are in dB, and the site is learnt)",
    )
    parser.add_argument("--node", metavar="NAME", help="the tracker to read from a file that has several")
    options.add_scale(parser, required=False)
    options.add_floor(parser)
    parser.add_argument("--web", action="store_true", help="serve the live page on this machine, and open it")
    parser.add_argument(
        "--record", metavar="FILE", type=Path, help="add the readings to this CSV file, for kviff calibrate"
    )
    parser.add_argument("--record-limit", metavar="MB", help="keep only about this much of the newest readings")
    parser.add_argument(
        "--state",
        metavar="DIR",
        help="where the tracks and what was learnt are kept across restarts; '' keeps nothing "
        "(default: kviff in $XDG_STATE_HOME, or else in ~/.local/state)",
    )
    options.add_set(parser)


def run(arguments: argparse.Namespace) -> int:
    from kviff_ros.nodes.main import require_ros

    require_ros()
    from kviff_ros.nodes.bridges.connection import require_paho
    from kviff_ros.nodes.running.live import broker_values, run_live

    require_paho()
    flags = {
        "mqtt.preset": arguments.preset,
        "mqtt.record": arguments.record,
        "mqtt.record_limit": arguments.record_limit,
    }
    changes: dict[str, Any] = {"web.open": True} if sys.stdout.isatty() else {}
    changes |= {name: str(value) for name, value in flags.items() if value}
    changes |= {} if arguments.mqtt is None else broker_values(arguments.mqtt)
    if arguments.state:
        Path(arguments.state).expanduser().mkdir(0o700, parents=True, exist_ok=True)  # A mistake is named at once.
    changes |= {} if arguments.state is None else {"state_folder": arguments.state}
    changes |= options.overrides(arguments, (*MQTT, *WEB))
    faults = Faults(lambda kind, message: say(f"{kind}: {message}"))
    return run_live(arguments.params, changes, arguments.web, faults, arguments.node)
