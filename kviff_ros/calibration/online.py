"""Learning while a node runs, for one that was given only its sensors and their scale.

Calibrations run in a child process, `python -m kviff_ros.calibration.online`: a thread would hold the interpreter's
lock while readings wait.
"""

import os
import pickle
import subprocess
import sys
from collections import deque
from collections.abc import Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

from kviff_ros.calibration.procedure import FITTED_TOGETHER, calibrate
from kviff_ros.calibration.starting import starting_values
from kviff_ros.core.errors import InputError
from kviff_ros.core.faults import Faults
from kviff_ros.core.readings import Readings
from kviff_ros.parameters.parameters import Parameters

MOST_READINGS = 200_000  # in the buffer
FIRST_WAIT = 20.0  # seconds of readings before the first calibration. Each later wait is twice as long,
LONGEST_WAIT = 1800.0  # up to this.
_SECOND_LOOK = 2.0  # Seconds after which the starting values are renewed: the first may rest on one reading.
_FIRST_READINGS = 2_000  # Starting values need no more, and must not keep the node waiting.
_AS_VARIED = 0.7  # A calibration replaces the last only if it saw at least this share of its variety of places.
_FORGETTING = 0.98  # By this factor that bar falls at each calibration, so that a changed site is learnt in the end.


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
        layout = [name for name in ("sensors.ids", "sensors.x", "sensors.y", "sensors.z") if parameters[name]]
        self._given = {name: parameters[name] for name in (*given, *layout, "sensors.scale") if name != "sensors.file"}
        self._parameters, self._faults = parameters, faults
        self.ready, self.state = False, "waiting for readings"
        self.values: dict[str, Any] = {}
        self._buffer: deque[Readings] = deque()
        self._held = self._heard = self._tried = 0
        self._last, self._elapsed, self._wait, self._variety = float("nan"), 0.0, FIRST_WAIT, 0.0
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
            values, variety, problem = answer.result()
        except (OSError, EOFError, pickle.UnpicklingError) as error:
            values, variety, problem = {}, 0.0, f"the calibration's process failed ({error})"
            self._faults.report("calibration failed", problem)
        self._variety *= _FORGETTING
        if self._variety and (problem or variety < _AS_VARIED * self._variety):
            return None
        self.state = problem or f"learnt from targets at about {variety:.0f} places"
        self._variety = 0.0 if problem else max(variety, self._variety)
        return self._adopted(values) if values else None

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
        self.ready, self.state = True, "tracking with a textbook law until the targets have moved about"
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
        self._answer = self._waiter.submit(_asked, self._child, list(self._buffer), self._given)


def _asked(child: "subprocess.Popen[bytes]", recording: list[Readings], given: dict[str, Any]) -> Any:
    # Pickled piece by piece, since one long call would hold the interpreter's lock.
    pieces = [pickle.dumps(recording[start : start + 64]) for start in range(0, len(recording), 64)]
    return pickle.loads(child.communicate(pickle.dumps((pieces, given)))[0])


def _answered(pieces: list[bytes], given: dict[str, Any]) -> tuple[dict[str, Any], float, str]:
    """The values, the variety of places behind them, and what was wrong, if anything."""
    recording = [readings for piece in pieces for readings in pickle.loads(piece)]
    try:
        calibration = calibrate(recording, None, given)
    except InputError as error:
        return {}, 0.0, f"too little to learn from: {error}"
    problem = next((warning for warning in calibration.warnings if warning.startswith("too little")), "")
    # Live, clocks are corrected from the times of arrival.
    values = {name: value for name, value in calibration.values.items() if name != "sensors.delay" or name in given}
    return values, calibration.fit.dataset.variety, problem


if __name__ == "__main__":
    os.nice(10)
    sys.stdout.buffer.write(pickle.dumps(_answered(*pickle.load(sys.stdin.buffer))))
