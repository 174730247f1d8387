"""The work of `kviff track`: readings to estimates to a file, scores and a picture, one update at a time."""

import argparse
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any

from kviff_ros.cli import options
from kviff_ros.cli.console import progress_bar, say
from kviff_ros.cli.scorecard import Scorecard
from kviff_ros.cli.track_summary import Summary
from kviff_ros.core.errors import InputError
from kviff_ros.core.estimate import Estimate, TargetTable
from kviff_ros.core.faults import Faults
from kviff_ros.core.readings import Readings
from kviff_ros.io.clocks import ClockCheck
from kviff_ros.io.formats.floors import floor_speller, named_floors
from kviff_ros.io.formats.parameter_file import load_parameters, read_parameter_values
from kviff_ros.io.formats.tracks import check_tracks_path, tracks_writer
from kviff_ros.io.formats.truth import read_truth
from kviff_ros.io.output import replacing, same_file
from kviff_ros.io.source import read_recording, site_origin
from kviff_ros.parameters.parameters import Parameters
from kviff_ros.plots.scene.history import PARTICLES, Moment
from kviff_ros.plots.style import STILLS, VALUE_LABELS, check_suffix

if TYPE_CHECKING:
    from kviff_ros.models.floor_plan import FloorPlan
    from kviff_ros.tracking.tracker import Tracker


def track(arguments: argparse.Namespace) -> None:
    overrides, faults = options.overrides(arguments), Faults()
    stored = _stored_values(arguments, overrides)
    inputs = [arguments.readings, arguments.params, arguments.truth, overrides.get("sensors.file")]
    if name := stored.get("sensors.file"):
        inputs.append(arguments.params.parent / Path(name).expanduser())
    parameters = load_parameters(arguments.params, overrides, arguments.node, faults)
    origin = site_origin(arguments.readings, parameters, arguments.columns)
    parameters = parameters.updated({"site.origin": origin})
    inputs += options.floor_files(parameters)
    check_tracks_path(arguments.out, parameters)
    spelt = floor_speller(named_floors(parameters))
    truth = {}
    if arguments.truth:
        columns = options.truth_columns(arguments, arguments.truth, arguments.readings)
        truth = read_truth(arguments.truth, columns, faults, origin, spelt)
    scores, summary = Scorecard(truth) if truth else None, Summary(parameters)

    def recording(faults: Faults, progress: Callable[[int, int], None] | None) -> Generator[Readings, None, None]:
        """Whoever sets the delays on the command line has the last word on them."""
        clocks = ClockCheck(faults, correct="sensors.delay" not in overrides)
        with closing(
            read_recording(arguments.readings, parameters, faults, arguments.columns, progress, clocks)
        ) as each:
            if (first := next(each, None)) is None:
                raise summary.nothing_usable(arguments.readings, faults)
            if first.positions is None and not parameters.sensors.x and not parameters.state_model:
                path = arguments.readings
                raise InputError(
                    f"neither {path} nor the parameters say where the sensors are; give a file with --sensors that has "
                    "x and y, or let kviff calibrate --truth find them"
                )
            yield first
            yield from each

    with ExitStack() as stack:
        out = stack.enter_context(replacing(arguments.out, inputs))
        draw, show_floor = stack.enter_context(_picture(arguments, parameters, inputs))
        if not arguments.params or _lacks_a_law(stored, overrides, arguments.readings):
            parameters = _calibrated(recording, parameters.changed(also=stored | overrides))
        write = stack.enter_context(tracks_writer(out, parameters))
        readings = stack.enter_context(closing(recording(faults, stack.enter_context(progress_bar("Tracking")))))
        first = next(readings)
        # Only now, since torch takes seconds to load and most mistakes can be told without it.
        from kviff_ros.tracking.smoothing import smoothed
        from kviff_ros.tracking.tracker import Tracker

        tracker = Tracker(parameters, faults)
        show_floor(tracker.floor)
        estimates = _estimates(tracker, summary.watched(chain([first], readings)))
        estimates = smoothed(estimates, parameters, tracker.floor) if arguments.smooth else estimates
        updates = _written(estimates, write, parameters, bool(arguments.plot))
        for update in scores.scored(updates) if scores else updates:
            draw(update)
            summary.add(update)
        if not summary.updates:
            raise summary.nothing_usable(arguments.readings, faults)
    summary.tell(tracker, arguments.out)
    if scores:
        summary.tell_scores(scores, arguments.truth)


def _stored_values(arguments: argparse.Namespace, overrides: dict[str, Any]) -> dict[str, Any]:
    """What the parameter file says, once the flags are known to agree with it and with each other."""
    if arguments.plot and same_file(arguments.plot, arguments.out):
        raise InputError(f"--out and --plot are both {arguments.out}")
    if not arguments.params:
        if "sensors.scale" not in overrides:
            raise InputError("give --params, or --scale (db for RSSI) to calibrate from the readings themselves")
        if arguments.readings.exists() and not (arguments.readings.is_file() or arguments.readings.is_dir()):
            raise InputError(
                f"without --params the readings are read twice, which the pipe {arguments.readings} cannot be"
            )
    elif arguments.params.is_file():  # A pipe is kept for load_parameters.
        stored = read_parameter_values(arguments.params, arguments.node)
        if arguments.scale and stored.get("sensors.scale", arguments.scale) != arguments.scale:
            raise InputError(
                f"--scale {arguments.scale} contradicts {arguments.params}, which has {stored['sensors.scale']}"
            )
        return stored
    return {}


def _lacks_a_law(stored: dict[str, Any], overrides: dict[str, Any], readings: Path) -> bool:
    """Whether a parameter file only describes a site, as that of `kviff import` does. The node then learns too."""
    if stored.get("sensors.scale") != "db" or "signal.amplitude" in stored or readings.is_fifo():
        return False
    from kviff_ros.calibration.online import uncalibrated

    return uncalibrated(stored | overrides)


def _calibrated(recording: Callable[..., Generator[Readings, None, None]], given: dict[str, Any]) -> Parameters:
    """What is left out here is left out again while tracking, and counted then."""
    faults = Faults()
    with closing(recording(faults, None)) as readings:
        first = next(readings)
        from kviff_ros.calibration.procedure import calibrate

        with progress_bar("Calibrating") as progress:
            calibration = calibrate(chain([first], readings), None, given, faults, progress)
    say("With no calibration given, the sensors were calibrated from these readings alone. kviff calibrate saves one.")
    for warning in calibration.warnings:
        say(f"warning: {warning}")
    return Parameters(calibration.values)


def _estimates(tracker: "Tracker", recording: Iterable[Readings]) -> Iterator[Estimate]:
    for readings in recording:
        yield from tracker.feed(readings)
    yield from tracker.flush()


def _written(
    estimates: Iterable[Estimate], write: Callable[[TargetTable], None], parameters: Parameters, drawn: bool
) -> Iterator[Moment]:
    """Write each estimate, and pass on no more of it than the scores and the picture need."""
    sensors = slice(None) if drawn and not parameters.state_model else slice(0)
    for estimate in estimates:
        write(table := estimate.table)
        yield Moment(
            estimate.time,
            table,
            estimate.particles(PARTICLES) if drawn else (),
            estimate.sensor_positions[sensors],
            estimate.sensor_values[sensors],
            estimate.sensor_ids[sensors],
            gone=None if table.names is None else estimate.gone,
        )


@contextmanager
def _picture(
    arguments: argparse.Namespace, parameters: Parameters, inputs: list[Path | None]
) -> Iterator[tuple[Callable[[Moment], None], Callable[["FloorPlan | None"], None]]]:
    """Give functions that take the moments and the floor plan of the picture, which is saved if the block ends well."""
    if not arguments.plot:
        yield lambda moment: None, lambda plan: None
        return
    from kviff_ros.plots.scene.figure import Scene
    from kviff_ros.plots.scene.movie import Movie

    check_suffix(arguments.plot, (*STILLS, ".gif"))
    unit = "" if parameters.state_model else "m"
    recording = arguments.readings.absolute()
    title = recording.parent.name if recording.stem in ("readings", "bag") else recording.name
    scene = Scene(title, unit, value_label=VALUE_LABELS[parameters.sensors.scale])
    picture = Movie(scene) if arguments.plot.suffix.lower() == ".gif" else scene
    with replacing(arguments.plot, inputs) as path:
        yield picture.add, scene.set_floor
        picture.save(path)
