"""`kviff simulate`: a scenario's run as files."""

import argparse
import tempfile
from contextlib import ExitStack
from pathlib import Path

from kviff_ros.cli.console import say
from kviff_ros.cli.options import add_seed, whole_number
from kviff_ros.core.errors import InputError
from kviff_ros.scenarios import NAMES

SUMMARY = "Write a simulated run: sensors.csv, readings.csv, truth.csv, params.yaml and any floor plan."
MOST_STEPS = 30 * 86_400
_LAYOUT = ("sensors.ids", "sensors.x", "sensors.y", "sensors.z")  # These are left to sensors.csv.


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("scenario", metavar="SCENARIO", choices=NAMES, help="one of " + ", ".join(NAMES))
    add_seed(parser, "the same seed gives the same run")
    parser.add_argument("--out", metavar="DIR", type=Path, required=True, help="the folder, which is made if need be")
    parser.add_argument(
        "--steps",
        metavar="N",
        type=whole_number(1, MOST_STEPS),
        help="the number of frames, or of seconds for home (default: as published)",
    )
    parser.add_argument(
        "--bag",
        nargs="?",
        const="mcap",
        choices=("mcap", "sqlite3"),
        help="also write the readings as a ROS 2 bag, DIR/bag, in this storage format (default: mcap)",
    )
    parser.epilog = "Example: kviff simulate multi_target --seed 1 --out run"


def run(arguments: argparse.Namespace) -> None:
    from kviff_ros.io.bag import write_bag
    from kviff_ros.io.formats import writers
    from kviff_ros.io.formats.parameter_file import write_parameters
    from kviff_ros.io.output import replacing
    from kviff_ros.scenarios import SCENARIOS

    folder = arguments.out
    if folder.exists() and not folder.is_dir():
        raise InputError(f"--out needs a folder, but {folder} is a file")
    if arguments.bag and (folder / "bag").exists():
        raise InputError(f"{folder / 'bag'} exists, and a bag is never overwritten; remove it or choose another --out")
    folder.mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:
        sensors, readings, truth, parameters = (
            stack.enter_context(replacing(folder / name))
            for name in ("sensors.csv", "readings.csv", "truth.csv", "params.yaml")
        )
        simulated = SCENARIOS[arguments.scenario].simulate(arguments.seed, arguments.steps)
        writers.write_sensors(sensors, simulated.parameters)
        writers.write_readings(readings, simulated.readings)
        writers.write_truth(truth, simulated.truth)
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix=".kviff-", dir=folder)))
        own = {n: v for n, v in simulated.parameters.changed().items() if n not in _LAYOUT}
        write_parameters(parameters, own | {"sensors.file": "sensors.csv"} | simulated.write_site(scratch))
        if arguments.bag:
            write_bag(scratch / "bag", simulated.readings, simulated.parameters.global_frame_id, arguments.bag)
        for written in sorted(scratch.iterdir()):
            written.replace(folder / written.name)
    say(
        f"Wrote the run to {folder}. To track them:\n  kviff track {folder / 'readings.csv'} "
        f"--params {folder / 'params.yaml'} --truth {folder / 'truth.csv'} --out {folder / 'tracks.csv'}"
    )
