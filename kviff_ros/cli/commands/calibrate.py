"""`kviff calibrate`: from a recording to a parameter file."""

import argparse
from contextlib import ExitStack
from pathlib import Path

from kviff_ros.cli import options
from kviff_ros.cli.console import print_faults, progress_bar, say
from kviff_ros.core.errors import InputError
from kviff_ros.core.faults import Faults
from kviff_ros.io.output import replacing
from kviff_ros.plots.style import STILLS, check_suffix

SUMMARY = "Fit the sensors, the motion and the area to recordings, with or without known positions."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_recording(parser, several=True)
    parser.add_argument(
        "--truth",
        metavar="FILE",
        type=Path,
        nargs="+",
        action="extend",
        default=[],
        help="where the targets were, on the readings' clock: a CSV file with time,target,x,y[,floor] for a walk, "
        "start,end,x,y[,floor] or start,end,room for stops, or target,x,y for tags that never move. Give one for all "
        "recordings, or one for each in their order (default: learn from the readings alone)",
    )
    options.add_scale(parser, required=True)
    options.add_floor(parser)
    parser.add_argument(
        "--out", metavar="FILE", type=Path, required=True, help="the parameter file for kviff track and the node"
    )
    parser.add_argument("--plot", metavar="FILE", type=Path, help="draw the fit to a .png, .svg, .pdf or .jpg file")
    options.add_set(parser)
    parser.epilog = (
        "A value given with --set is kept, and the rest is fitted around it: --set targets.height=1.8. "
        "--set map.gain_db= asks for no residual map."
    )


def run(arguments: argparse.Namespace) -> None:
    from kviff_ros.io.formats.floors import floor_speller, named_floors
    from kviff_ros.io.formats.parameter_file import inline_sensors, write_parameters
    from kviff_ros.io.formats.truth import read_truth
    from kviff_ros.io.source import site_origin
    from kviff_ros.io.walks import read_walks
    from kviff_ros.parameters.parameters import Parameters

    if not arguments.readings and len(arguments.truth) == 2:  # In `--truth FILE READINGS`, the flag takes both.
        arguments.readings = [arguments.truth.pop()]
    if not arguments.readings:
        raise InputError("give the READINGS to calibrate on, before --truth")
    if len(arguments.truth) not in (0, 1, len(arguments.readings)):
        counts = f"{len(arguments.truth)} files for {len(arguments.readings)} of READINGS"
        raise InputError(f"--truth has {counts}; give one for all, or one for each")
    given, faults = options.overrides(arguments), Faults()
    inputs = [*arguments.readings, *arguments.truth, given.get("sensors.file") or None]
    given = inline_sensors(given, Path(), faults)
    if origin := site_origin(arguments.readings[0], Parameters(given), arguments.columns):
        given["site.origin"] = origin
    parameters = Parameters(given)
    inputs += options.floor_files(parameters)
    with ExitStack() as stack:
        out = stack.enter_context(replacing(arguments.out, inputs))
        if arguments.plot:
            check_suffix(arguments.plot, STILLS)
            picture = stack.enter_context(replacing(arguments.plot, [*inputs, arguments.out]))
        spelt = floor_speller(named_floors(parameters))
        truths = [
            read_truth(truth, options.truth_columns(arguments, truth, path), faults, origin, spelt)
            for truth, path in zip(arguments.truth, arguments.readings, strict=False)
        ]
        recording, truth = read_walks(arguments.readings, truths, parameters, faults, arguments.columns)

        from kviff_ros.calibration.procedure import calibrate
        from kviff_ros.calibration.reporting.report import describe

        with progress_bar("calibrating") as progress:
            calibration = calibrate(recording, truth, given, faults, progress)
        write_parameters(out, calibration.values)
        if arguments.plot:
            from kviff_ros.plots.calibration import draw_calibration

            draw_calibration(calibration).savefig(picture, dpi=110, facecolor="white")
    print(describe(calibration))
    print_faults(faults)
    for warning in calibration.warnings:
        say(f"warning: {warning}")
