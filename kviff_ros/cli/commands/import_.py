"""`kviff import`: a site from the configuration of ESPresense Companion."""

import argparse
import shlex
from contextlib import ExitStack
from pathlib import Path

from kviff_ros.cli.console import print_faults, say
from kviff_ros.core.errors import InputError
from kviff_ros.core.faults import Faults
from kviff_ros.io.output import replacing

SUMMARY = "Turn the config.yaml of ESPresense Companion into sensors.csv, rooms.geojson and params.yaml."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("config", metavar="CONFIG", type=Path, help="Companion's config.yaml")
    parser.add_argument("--out", metavar="DIR", type=Path, required=True, help="the folder to write, or to make")
    parser.epilog = "What cannot be carried over is named on standard error. A file that differs is never replaced."


def run(arguments: argparse.Namespace) -> None:
    from kviff_ros.io.formats.companion import read_companion
    from kviff_ros.io.formats.mistakes import check_layout
    from kviff_ros.io.formats.parameter_file import write_parameters
    from kviff_ros.io.formats.rooms import write_rooms
    from kviff_ros.io.formats.sensors import LAYOUT
    from kviff_ros.io.formats.writers import write_sensors
    from kviff_ros.models.site import floor_names
    from kviff_ros.parameters.parameters import Parameters

    site = read_companion(arguments.config)
    parameters = Parameters({name: value for name, value in site.values.items() if not name.startswith("mqtt.")})
    floor_names(parameters)  # Refuses too many floors.
    values = {name: value for name, value in site.values.items() if name not in ("sensors.ids", *LAYOUT)}
    values |= {"sensors.file": "sensors.csv"} | ({"floor.rooms": "rooms.geojson"} if site.rooms else {})
    writers = {
        "sensors.csv": lambda path: write_sensors(path, parameters),
        "params.yaml": lambda path: write_parameters(path, values),
    }
    if site.rooms:
        writers["rooms.geojson"] = lambda path: write_rooms(site.rooms, path)
    arguments.out.mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:
        for name, write in writers.items():
            path = arguments.out / name
            write(new := stack.enter_context(replacing(path, [arguments.config])))
            if path.exists() and path.read_bytes() != new.read_bytes():
                raise InputError(f"{path} exists and differs; remove it, or choose another --out")
    for note in site.notes:
        say(f"note: {note}")
    check_layout(parameters, faults := Faults())
    print_faults(faults)
    counts = f"{len(parameters.sensors.ids)} sensors and {len(site.rooms)} rooms"
    print(f"Wrote {counts} to {arguments.out}. To run the site:")
    print(f"kviff live --params {shlex.quote(str(arguments.out / 'params.yaml'))} --web")
