"""The flags that several commands share."""

import argparse
import csv
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from kviff_ros.core.errors import InputError
from kviff_ros.io.output import same_file
from kviff_ros.parameters.bridge_declarations import MQTT
from kviff_ros.parameters.declaration import Declaration

if TYPE_CHECKING:
    from kviff_ros.parameters.parameters import Parameters


def add_recording(parser: argparse.ArgumentParser, several: bool = False) -> None:
    """Add READINGS and the flags that say how it and the truth are laid out."""
    parser.add_argument(
        "readings",
        metavar="READINGS",
        nargs="*" if several else None,
        type=Path,
        help="a CSV file with time,sensor,value[,tag][,x,y[,z]], one with time and a column per sensor, "
        "or a ROS 2 bag (its folder, or an .mcap or .db3 file)",
    )
    parser.add_argument(
        "--sensors",
        metavar="FILE",
        type=Path,
        help="a CSV file with id,x,y[,z][,floor][,room], or lat,lon for x,y; not needed if the parameters or the "
        "readings hold the positions, or to calibrate with a truth",
    )
    parser.add_argument(
        "--columns",
        metavar="NAMES",
        help="the columns of READINGS in order, in place of a header, as in time,sensor,_,value: _ skips a column, "
        "time:ms (or us, ns) gives the unit, time:dmy (or mdy) the order of a date, "
        "and value:comma (or point) the decimal mark",
    )
    parser.add_argument(
        "--truth-columns",
        metavar="NAMES",
        help="the same for the truth, as in time,_,target,_,x,y (default: --columns, if the truth is READINGS itself)",
    )


def add_scale(parser: argparse.ArgumentParser, required: bool) -> None:
    parser.add_argument(
        "--scale",
        choices=("linear", "db", "counts"),
        required=required,
        help="what a reading is: an amplitude or power, decibels (such as RSSI), or a Poisson count",
    )


def add_floor(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--floor",
        metavar="[NAME=]FILE",
        action="append",
        help="a floor plan, as a map_server YAML file: targets keep to its free space. "
        "On a site with several floors, repeat it as NAME=FILE for each",
    )


def add_preset(parser: argparse.ArgumentParser) -> None:
    preset = next(declaration for declaration in MQTT if declaration.name == "mqtt.preset")
    parser.add_argument("--preset", choices=preset.choices, help=f"the receivers' firmware (default: {preset.default})")


def add_seed(parser: argparse.ArgumentParser, meaning: str, most: int = 2**32 - 1) -> None:
    parser.add_argument("--seed", metavar="N", type=whole_number(0, most), default=0, help=f"{meaning} (default: 0)")


def add_set(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--set",
        metavar="NAME=VALUE",
        type=_assignment,
        action="append",
        default=[],
        help="change a parameter, as in filter.particles=2000 or area=[0,0,20,18]; may be repeated",
    )


def overrides(arguments: argparse.Namespace, extra: Sequence[Declaration] = ()) -> dict[str, Any]:
    """The parameters that --set, --sensors, --scale and --floor change, as text or lists of text.

    Args:
        extra: Parameters that the command takes besides the tracker's.
    """
    from kviff_ros.io.formats.floors import floor_and_file
    from kviff_ros.io.formats.parameter_file import absolute_paths
    from kviff_ros.parameters.parameters import DECLARATIONS

    values: dict[str, Any] = {}
    lists = {declaration.name for declaration in (*DECLARATIONS.values(), *extra) if declaration.is_list}
    for name, text in getattr(arguments, "set", []):
        if name in lists:
            elements = next(
                csv.reader([" ".join(text.removeprefix("[").removesuffix("]").split())], skipinitialspace=True)
            )
            values[name] = [_unquoted(element) for element in elements]
        else:
            values[name] = _unquoted(text)
    if getattr(arguments, "sensors", None):
        values["sensors.file"] = str(arguments.sensors)
    if (scale := getattr(arguments, "scale", None)) and values.setdefault("sensors.scale", scale) != scale:
        raise InputError(f"--set sensors.scale contradicts --scale {scale}")
    if plans := getattr(arguments, "floor", None):
        plain = [plan for plan in plans if Path(plan).is_file() or not floor_and_file(plan)[0]]
        if plain and len(plans) > 1:
            raise InputError(f"with several plans, say which floor each one shows: --floor NAME={plain[0]}")
        values |= {"floor.map": "".join(plain), "floor.maps": [] if plain else plans, "floor.topic": ""}
    return absolute_paths(values, Path())


def floor_files(parameters: "Parameters") -> list[Path]:
    """The files of the plans, the pictures and the rooms, which are inputs that no output may replace."""
    from kviff_ros.io.formats.floors import floor_and_file
    from kviff_ros.io.formats.yaml_text import read_entries

    floor = parameters.floor
    names = [floor.map, floor.rooms, *(floor_and_file(entry)[1] for entry in (*floor.maps, *floor.pictures))]
    files = [Path(name) for name in names if name]
    for file in [file for file in files if file.suffix.lower() in (".yaml", ".yml") and file.is_file()]:
        files += [file.parent / str(entry.value) for entry in read_entries(file) if entry.keys == ("image",)]
    return files


def truth_columns(arguments: argparse.Namespace, truth: Path, readings: Path) -> str | None:
    return arguments.truth_columns or (arguments.columns if same_file(truth, readings) else None)


def whole_number(low: int, high: int) -> Callable[[str], int]:
    """An argparse type that names its range."""

    def convert(text: str) -> int:
        if not (text.isdecimal() and len(text) < 20 and low <= int(text) <= high):
            raise argparse.ArgumentTypeError(f"must be a whole number from {low} to {high}, not {text!r:.40}")
        return int(text)

    return convert


def _assignment(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"needs NAME=VALUE, not {text!r:.60}")
    return name.strip().removesuffix(":"), value.strip()  # ROS users type name:=value.


def _unquoted(text: str) -> str:
    text = text.strip()
    return text[1:-1] if len(text) > 1 and text[0] == text[-1] and text[0] in "'\"" else text
