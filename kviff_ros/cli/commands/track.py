"""`kviff track`: the tracker on a recording."""

import argparse
from pathlib import Path

from kviff_ros.cli import options

SUMMARY = "Track the targets in a CSV file or a ROS 2 bag. No ROS is needed."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--params",
        metavar="FILE",
        type=Path,
        help="a ROS parameter file, as kviff calibrate and kviff simulate write; it can name Python code to import. "
        "Without one, give --scale: the sensors are then calibrated from the readings themselves",
    )
    options.add_scale(parser, required=False)
    parser.add_argument(
        "--out",
        metavar="FILE",
        type=Path,
        required=True,
        help="the tracks to write, as CSV (time,target,x,y,var_x,cov_xy,var_y) or as a .geojson file",
    )
    parser.add_argument(
        "--truth",
        metavar="FILE",
        type=Path,
        help="a CSV file with time,target,x,y or start,end,target,x,y: print the error and "
        "how often the 95%% ellipses held the truth",
    )
    parser.add_argument("--plot", metavar="FILE", type=Path, help="draw the run: .png, .svg, .pdf or an animated .gif")
    options.add_floor(parser)
    parser.add_argument("--smooth", action="store_true", help="let each row use the later readings too")
    options.add_set(parser)
    options.add_recording(parser)
    parser.add_argument("--node", metavar="NAME", help="whose parameters to use, if the file has several trackers'")
    parser.epilog = (
        "What was left out, and why, is summed up on standard error. A run that fails leaves the outputs as they were. "
        "Example: kviff track run/readings.csv --params run/params.yaml --out tracks.csv --set filter.particles=2000"
    )


def run(arguments: argparse.Namespace) -> None:
    from kviff_ros.cli.track_run import track

    track(arguments)
