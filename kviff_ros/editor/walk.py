"""The walk: what the broker hears, the recording of the stops, and the calibration on both."""

import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from kviff_ros.core.errors import InputError
from kviff_ros.core.faults import Faults
from kviff_ros.core.names import name_matcher
from kviff_ros.core.tags import TagSelection
from kviff_ros.editor.drawing import STOPS, Contents
from kviff_ros.io.formats.floors import floor_speller, named_floors
from kviff_ros.io.formats.parameter_file import absolute_paths
from kviff_ros.io.formats.truth import read_truth
from kviff_ros.io.source import read_recording
from kviff_ros.nodes.bridges.connection import Connection
from kviff_ros.nodes.bridges.payloads import Payloads, Reading
from kviff_ros.nodes.bridges.recorder import Recorder
from kviff_ros.parameters.parameters import Parameters

READINGS = "readings.csv"
AFTER_A_STOP = 60.0  # Seconds for which the tag is still recorded, on its way to the next.
_LISTED = 120.0  # Seconds for which what was heard stays in the page's lists.
_LOUDEST = 10.0  # Seconds of a tag's readings among which the page shows the loudest.
_MOST_LINKS = 20_000  # Pairs of a tag and a receiver. Passers-by bring ever new ones.
_DRAWN = (
    *(f"sensors.{name}" for name in ("ids", "x", "y", "z", "floor", "room")),
    *("floor.names", "floor.map", "floor.maps", "floor.rooms", "site.origin"),
)


class Hearing:
    """Only listens. It records nothing but the tags that stop, so no neighbour's phone is written down.

    Attributes:
        stops: As a drawing has them.
    """

    def __init__(self, values: Mapping[str, Any], recording: Callable[[], Path]) -> None:
        self._faults = Faults()
        self._payloads = Payloads(values, TagSelection(), self._faults)
        self._connection = Connection(values, self._payloads.subscription, None, time.time)
        self._recording = recording
        self._recorder: Recorder | None = None
        self._latest: dict[tuple[str | None, str], Reading] = {}
        self.stops: list[dict[str, Any]] = []
        self._connection.open()

    def take(self) -> None:
        """Work off the messages that have come."""
        waiting = self._connection.waiting
        readings = [each for _ in range(len(waiting)) for each in self._payloads.read(*waiting.popleft())]
        self._latest |= {(each.tag, each.sensor): each for each in readings}
        recent = [(link, each) for link, each in self._latest.items() if each.time > time.time() - _LISTED]
        self._latest = dict(recent[:_MOST_LINKS])
        spans = [(stop["target"], stop["start"], stop["end"] + AFTER_A_STOP) for stop in self.stops if stop["end"]]
        wanted = [r for r in readings if any(r.tag == tag and start <= r.time <= end for tag, start, end in spans)]
        try:
            if wanted:
                self._recorder = self._recorder or Recorder(str(self._recording()), True, self._faults)
                self._recorder.add(wanted)
        except InputError as error:
            self._faults.report("not recorded", str(error), len(wanted))

    def state(self, placed: list[str]) -> dict[str, Any]:
        """What the page lists. A receiver that is placed already is spelt as it is there."""
        readings, spelt = self._latest.values(), name_matcher(placed)
        by_rank = sorted(readings, key=lambda each: (each.time > time.time() - _LOUDEST, each.value))
        tags = {each.tag: each.value for each in by_rank if each.tag}
        problems = [f"{kind}: {message}" for kind, message in self._faults.messages.items()]
        return {
            "broker": self._connection.address,
            "receivers": [{"id": name} for name in sorted({spelt(each.sensor) for each in readings})],
            "tags": [{"name": name, "value": value} for name, value in tags.items()],
            "recorded": self._recorder.rows if self._recorder else 0,
            "problems": [self._connection.problem, *problems],
        }

    def close(self) -> None:
        self._connection.close()
        self.take()
        if self._recorder:
            self._recorder.close()


def calibrated(
    folder: Path, contents: Contents, progress: Callable[[int, int], None]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The fitted values, and what the page shows of them: `cells` are [x, y, floor's number, expected error]."""
    from kviff_ros.calibration.procedure import calibrate  # With torch, it takes seconds to import.
    from kviff_ros.calibration.reporting.accuracy import accuracy_of
    from kviff_ros.calibration.reporting.report import describe, in_words

    if not contents.drawing["sensors"]:
        raise InputError("place the receivers first")
    if not (folder / READINGS).exists():
        raise InputError("nothing is recorded yet; make some stops with a tag that the receivers hear")
    drawn = {name: contents.parameters[name] for name in _DRAWN if contents.parameters[name]}
    given = absolute_paths(drawn, folder) | {"sensors.scale": contents.values.get("sensors.scale", "db")}
    given["targets.mode"] = "tagged"  # A recording of one tag would pass for one of summed signals.
    parameters, faults = Parameters(given), Faults()
    truth = None
    if contents.drawing["stops"]:
        spelt = floor_speller(named_floors(parameters))
        truth = read_truth(folder / STOPS, None, faults, parameters.site.origin, spelt)
    calibration = calibrate(read_recording(folder / READINGS, parameters, faults), truth, given, faults, progress)

    accuracy = accuracy_of(calibration)
    cells = np.column_stack([accuracy.cells.centres, accuracy.cells.floors, accuracy.errors])
    cells = cells[np.isfinite(accuracy.errors)]
    faults.messages.pop("no truth", None)  # Readings between the stops are no mistake.
    left_out = [f"{kind} ({faults.counts[kind]}): {message}" for kind, message in faults.messages.items()]
    shown: dict[str, Any] = {"advice": in_words(calibration, accuracy), "warnings": [*calibration.warnings, *left_out]}
    shown |= {"report": describe(calibration), "cells": cells.round(4).tolist(), "side": float(accuracy.cells.side)}
    return dict(calibration.values), shown
