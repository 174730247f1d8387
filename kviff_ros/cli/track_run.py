"""The work of `kviff track`: readings to estimates to a file, scores and a picture, one update at a time."""

import argparse
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from kviff_ros.cli import options
from kviff_ros.cli.console import print_faults, progress_bar, say
from kviff_ros.cli.scorecard import Scorecard, with_truth
from kviff_ros.core.errors import InputError
from kviff_ros.core.faults import Faults
from kviff_ros.core.readings import Readings
from kviff_ros.io.formats.parameter_file import load_parameters, named_sensors_file
from kviff_ros.io.formats.truth import read_truth
from kviff_ros.io.formats.writers import tracks_writer
from kviff_ros.io.output import replacing, same_file
from kviff_ros.io.source import read_recording
from kviff_ros.parameters.parameters import Parameters
from kviff_ros.plots.scene.moment import PARTICLES, Moment

if TYPE_CHECKING:
    from kviff_ros.core.estimate import Estimate
    from kviff_ros.tracking.tracker import Tracker

_VALUE_LABELS = {"linear": "amplitude", "db": "level (dB)", "counts": "counts"}


def track(arguments: argparse.Namespace) -> None:
    overrides, faults = options.overrides(arguments), Faults()
    parameters = load_parameters(arguments.params, overrides, arguments.node, faults)
    inputs = [arguments.readings, arguments.params, arguments.truth, overrides.get("sensors.file")]
    inputs.append(named_sensors_file(arguments.params, arguments.node))
    if arguments.plot and same_file(arguments.plot, arguments.out):
        raise InputError(f"--out and --plot are both {arguments.out}")
    truth = read_truth(arguments.truth, options.truth_columns(arguments), faults) if arguments.truth else {}
    scores = Scorecard(truth) if truth else None
    with ExitStack() as stack:
        out = stack.enter_context(replacing(arguments.out, inputs))
        draw = stack.enter_context(_picture(arguments, parameters, inputs))
        write = stack.enter_context(tracks_writer(out))
        progress = stack.enter_context(progress_bar("Tracking"))
        recording = read_recording(arguments.readings, parameters, faults, arguments.columns, progress)
        readings = _checked(stack.enter_context(closing(recording)), parameters, arguments.readings, faults)
        # Only now, since torch takes seconds to load and most mistakes can be told without it.
        from kviff_ros.tracking.tracker import Tracker

        tracker = Tracker(parameters, faults)
        updates, first, last = 0, np.inf, -np.inf
        frames = (_frame(estimate, parameters, bool(arguments.plot)) for estimate in _estimates(tracker, readings))
        for frame in with_truth(frames, truth):
            write(frame.time, frame.ids, frame.positions, frame.covariances)
            draw(frame)
            if scores:
                scores.add(frame)
            updates, first, last = updates + 1, min(first, frame.time), max(last, frame.time)
        if not updates:
            raise _nothing_usable(arguments.readings, faults)
    _report(tracker, updates, arguments.out)
    if scores and not scores.overlaps:
        say(
            f"{arguments.truth} runs from {scores.span[0]:.1f} to {scores.span[1]:.1f} s but the readings from "
            f"{first:.1f} to {last:.1f} s, so nothing is scored; do they share a clock and a time zone?"
        )
    elif scores:
        print("\n".join(scores.lines(counting=parameters.targets.count == 0)))


def _checked(readings: Iterator[Readings], parameters: Parameters, path: Path, faults: Faults) -> Iterator[Readings]:
    """Read ahead to the first readings, by when most that can be wrong with a recording has shown."""
    if (first := next(readings, None)) is None:
        raise _nothing_usable(path, faults)
    if first.positions is None and not parameters.sensors.x and not parameters.state_model:
        raise InputError(f"neither {path} nor the parameters say where the sensors are; give a file with --sensors")
    return chain([first], readings)


def _nothing_usable(path: Path, faults: Faults) -> InputError:
    causes = "; ".join(faults.messages[kind] for kind, _ in faults.counts.most_common(2))
    return InputError(f"{path} holds no reading that can be used" + (f": {causes}" if causes else ""))


def _estimates(tracker: "Tracker", recording: Iterable[Readings]) -> Iterator["Estimate"]:
    for readings in recording:
        yield from tracker.feed(readings)
    yield from tracker.flush()


def _frame(estimate: "Estimate", parameters: Parameters, drawn: bool) -> Moment:
    sensors = slice(None) if drawn and not parameters.state_model else slice(0)
    return Moment(
        estimate.time,
        tuple(target.id for target in estimate.targets),
        np.reshape([target.position for target in estimate.targets], (-1, 2)),
        np.reshape([target.covariance for target in estimate.targets], (-1, 2, 2)),
        list(estimate.particles(PARTICLES)) if drawn else (),
        estimate.sensor_positions[sensors],
        estimate.sensor_values[sensors],
        estimate.sensor_ids[sensors],
    )


@contextmanager
def _picture(
    arguments: argparse.Namespace, parameters: Parameters, inputs: list[Path | None]
) -> Iterator[Callable[[Moment], None]]:
    """Give a function that takes the frames of the picture, which is saved if the block ends well."""
    if not arguments.plot:
        yield lambda frame: None
        return
    from kviff_ros.plots.scene.figure import Scene
    from kviff_ros.plots.scene.movie import Movie
    from kviff_ros.plots.style import STILLS, check_suffix

    check_suffix(arguments.plot, (*STILLS, ".gif"))
    unit = "" if parameters.state_model else "m"
    recording = arguments.readings.absolute()
    title = recording.parent.name if recording.stem in ("readings", "bag") else recording.name
    scene = Scene(title, unit, value_label=_VALUE_LABELS[parameters.sensors.scale])
    picture = Movie(scene) if arguments.plot.suffix.lower() == ".gif" else scene
    with replacing(arguments.plot, inputs) as path:
        yield picture.add
        picture.save(path)


def _report(tracker: "Tracker", updates: int, out: Path) -> None:
    status = tracker.status()
    print_faults(tracker.faults)
    for heading, sensors in (("faulty sensors", status.faulty), ("sensors silent at the end", status.silent)):
        if sensors:
            say(f"{heading}: {', '.join(sensors):.1000}")
    say(f"Wrote {updates} updates to {out} (device {status.device}, kernel {status.kernel}).")
