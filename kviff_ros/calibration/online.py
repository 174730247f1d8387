"""Learning while a node runs, for one that was given only its sensors and their scale.

Each calibration gives back the readings that taught it something, and the next takes those with all that came since.
So hours of rest push out no walk. Calibrations run in a child process, `python -m kviff_ros.calibration.online`: a
thread would hold the interpreter's lock while readings wait.
"""

import ctypes
import os
import pickle
import signal
import subprocess
import sys
from collections import deque
from collections.abc import Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import numpy as np

from kviff_ros.calibration.procedure import FITTED_TOGETHER, calibrate, starting_values
from kviff_ros.calibration.result import Calibration
from kviff_ros.core.errors import InputError
from kviff_ros.core.faults import Faults
from kviff_ros.core.readings import Readings
from kviff_ros.parameters.parameters import Parameters

MOST_READINGS = 200_000  # in the buffer
FIRST_WAIT = 20.0  # seconds of readings before the first calibration. Each later wait is twice as long,
LONGEST_WAIT = 1800.0  # up to this.
_SECOND_LOOK = 2.0  # Seconds after which the starting values are renewed: the first may rest on one reading.
_FIRST_READINGS = 2_000  # Starting values need no more, and must not keep the node waiting.
_AS_VARIED = 0.8  # A calibration replaces the last only if it saw at least this share of its places.
_REMEMBERED = 60_000  # readings
_TEXTBOOK = "tracking with a textbook law until the targets have moved about"
_LAYOUT = ("sensors.ids", "sensors.x", "sensors.y", "sensors.z", "sensors.floor", "sensors.room")


def uncalibrated(given: Mapping[str, Any]) -> bool:
    """Whether the values that a user set say what the readings are, and nothing of how the sensors hear."""
    known = (*FITTED_TOGETHER, "sensors.noise")
    return "sensors.scale" in given and not any(name.startswith(known) for name in given)


class Learner:
    """Give it every Readings, and give the tracker what `poll` returns. One thread at a time may use it.

    Attributes:
        ready: Whether `poll` has given starting values.
        state: How far the learning has come, in words.
        values: What has been learnt, with what was given.
    """

    def __init__(self, parameters: Parameters, given: Mapping[str, Any], faults: Faults) -> None:
        layout = [name for name in _LAYOUT if parameters[name]]
        self._given = {name: parameters[name] for name in (*given, *layout, "sensors.scale") if name != "sensors.file"}
        self._parameters, self._faults = parameters, faults
        self.ready, self.state = False, "waiting for readings"
        self.values: dict[str, Any] = {}
        self._buffer: deque[Readings] = deque()
        self._held = self._heard = self._tried = 0
        self._last, self._elapsed, self._wait = float("nan"), 0.0, FIRST_WAIT
        self._places, self._asked_about = 0, 0
        self._lessons: dict[str, Any] = {}  # The readings that were learnt from, as columns.
        self._recalled = False
        self._provisional = False
        self._child: subprocess.Popen[bytes] | None = None
        self._answer: Future[Any] | None = None
        self._waiter = ThreadPoolExecutor(1, "calibration")

    @property
    def busy(self) -> bool:
        """Whether a calibration is under way."""
        return self._answer is not None

    def hear(self, readings: Readings) -> None:
        self._buffer.append(readings)
        self._held += len(readings.values) + 1
        self._heard += 1
        while self._held > MOST_READINGS and len(self._buffer) > 1:
            self._held -= len(self._buffer.popleft().values) + 1
        if 0 < readings.time - self._last < FIRST_WAIT:  # Neither a pause nor a wild stamp counts as time heard.
            self._elapsed += readings.time - self._last
        if not -1 < readings.time - self._last < 0:
            self._last = readings.time

    def poll(self) -> Parameters | None:
        """New parameters, if there are any. It never waits."""
        if self._recalled:
            self._recalled = False
            return self._adopted(self.values)
        if not self.ready or (self._provisional and self._elapsed >= _SECOND_LOOK):
            self._provisional = not self.ready and self._elapsed < _SECOND_LOOK
            self._tried *= not self.ready
            return self._started()
        if self._answer is None and self._elapsed >= self._wait:
            self._launch()
        if self._answer is None or not self._answer.done():
            return None
        answer, self._answer = self._answer, None
        try:
            values, places, lessons, problem = answer.result()
        except (OSError, EOFError, pickle.UnpicklingError) as error:
            self._faults.report("calibration failed", f"the calibration's process failed ({error})")
            return None
        if lessons:  # They now stand for all the readings that the calibration was given.
            for _ in range(len(self._buffer) - (self._heard - self._asked_about)):
                self._held -= len(self._buffer.popleft().values) + 1
            self._lessons = lessons
        if self._places and (problem or places < _AS_VARIED * self._places):
            return None
        self.state, self._places = problem or f"learnt from targets at about {places} places", places * (not problem)
        return self._adopted(values) if values else None

    def memory(self) -> dict[str, Any]:
        """What has been learnt, and from which readings, as arrays and JSON values. It holds the tags' names."""
        values = {name: list(value) if isinstance(value, tuple) else value for name, value in self.values.items()}
        learnt = {name: value for name, value in values.items() if name not in self._given or name in _LAYOUT}
        return {"values": learnt, "places": self._places, "lessons": self._lessons}

    def recall(self, memory: Mapping[str, Any]) -> None:
        """Go on from a `memory`, whose values the next `poll` gives. Raises InputError for one of other sensors."""
        values = dict(memory["values"])
        if not values:
            return
        theirs = Parameters(values | {"sensors.scale": self._given["sensors.scale"]})
        if changed := [name for name in _LAYOUT if name in self._given and theirs[name] != self._given[name]]:
            raise InputError(f"what was learnt is of another site: its {changed[0]} differ")
        self.values, self._places, self._lessons = values | self._given, int(memory["places"]), dict(memory["lessons"])
        self.ready = self._recalled = True
        self.state = f"learnt from targets at about {self._places} places" if self._places else _TEXTBOOK

    def close(self) -> None:
        if self._child is not None:
            self._child.kill()
        self._waiter.shutdown()

    def _started(self) -> Parameters | None:
        if self._heard < 1.5 * self._tried + 1:  # Readings that were of no use are not gone through at every poll.
            return None
        self._tried, newest, count = self._heard, [], 0
        for readings in reversed(self._buffer):
            newest.append(readings)
            if (count := count + len(readings.values)) >= _FIRST_READINGS:
                break
        try:
            parameters = self._adopted(starting_values(newest, self._given))
        except InputError as error:
            self.state = f"waiting for usable readings: {error}"
            return None
        self.ready, self.state = True, _TEXTBOOK
        return parameters

    def _adopted(self, values: dict[str, Any]) -> Parameters:
        parameters, self.values = self._parameters.updated(values), values
        return parameters

    def _launch(self) -> None:
        self._elapsed, self._wait = 0.0, min(2 * self._wait, LONGEST_WAIT)
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "OMP_NUM_THREADS": "1"}
        try:
            # In a session of its own it is spared the terminal's Ctrl-C; `close` ends it.
            self._child = subprocess.Popen(
                [sys.executable, "-m", __name__],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env=environment,
                start_new_session=True,
            )
        except OSError as error:
            self._faults.report("calibration failed", f"the calibration's process could not start ({error})")
            return
        self._asked_about = self._heard
        self._answer = self._waiter.submit(_asked, self._child, list(self._buffer), self._lessons, self._given)


def _asked(child: "subprocess.Popen[bytes]", recording: list[Readings], *more: dict[str, Any]) -> Any:
    # Pickled piece by piece, since one long call would hold the interpreter's lock.
    pieces = [pickle.dumps(recording[start : start + 64]) for start in range(0, len(recording), 64)]
    return pickle.loads(child.communicate(pickle.dumps((pieces, *more)))[0])


def _answered(pieces: list[bytes], lessons: dict[str, Any], given: dict[str, Any]) -> tuple[Any, ...]:
    """The values, the places behind them, the readings to remember, and what was wrong, if anything."""
    recording = [*_replayed(lessons), *(readings for piece in pieces for readings in pickle.loads(piece))]
    try:
        calibration = calibrate(recording, None, given)
    except InputError as error:
        return {}, 0, {}, f"too little to learn from: {error}"
    problem = calibration.warnings[0] if calibration.basis == "too little" else ""
    # Live, clocks are corrected from the times of arrival.
    values = {name: value for name, value in calibration.values.items() if name != "sensors.delay" or name in given}
    return values, calibration.located.places, _lessons(calibration), problem


def _lessons(calibration: Calibration) -> dict[str, Any]:
    """The readings of the visits on the site. Of too many, those to the most visited places go, the oldest first."""
    visits, weights = calibration.located.fit.visits, calibration.located.weights
    best_first = np.lexsort((-visits.dataset.stamps[visits.first], -weights))
    kept = weights > 0
    kept[best_first] &= np.bincount(visits.of_readings)[best_first].cumsum() <= _REMEMBERED
    if not kept.any():
        return {}
    dataset = visits.dataset.take(kept[visits.of_readings])
    dataset = dataset.take(dataset.stamps.argsort(kind="stable")).with_heard_tags()
    columns = {
        "times": dataset.stamps,
        "values": dataset.values,
        "origins": dataset.origins[: len(dataset) * dataset.sensors_move],
    }
    numbers = {"sensors": dataset.sensors.astype(np.int16), "tags": dataset.tags.astype(np.int32)}
    places = np.nan_to_num(visits.dataset.places)
    return {**columns, **numbers, "places": places, "ids": np.array(dataset.ids), "names": np.array(dataset.names, str)}


def _replayed(lessons: dict[str, Any]) -> Iterator[Readings]:
    times = lessons.get("times", ())
    for rows in np.split(np.arange(len(times)), np.flatnonzero(np.diff(times)) + 1) if len(times) else ():
        sensors, names = lessons["sensors"][rows], lessons["names"]
        positions = lessons["origins"][rows] if len(lessons["origins"]) else lessons["places"][sensors]
        tags = tuple(names[lessons["tags"][rows]].tolist()) if len(names) else None
        yield Readings(
            float(times[rows[0]]), lessons["values"][rows], tuple(lessons["ids"][sensors].tolist()), positions, tags
        )


if __name__ == "__main__":
    os.nice(10)
    if sys.platform == "linux":  # PR_SET_PDEATHSIG, so that a node that is killed leaves nothing running.
        ctypes.CDLL(None).prctl(1, signal.SIGKILL)
    sys.stdout.buffer.write(pickle.dumps(_answered(*pickle.load(sys.stdin.buffer))))
