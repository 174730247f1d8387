"""`mqtt.record`: the readings as a CSV file that is whole at every moment."""

import csv
import io
import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from kviff_ros.core.errors import InputError
from kviff_ros.core.faults import Faults
from kviff_ros.io.tables.cells import write_name
from kviff_ros.nodes.bridges.payloads import Reading


class Recorder:
    """Adds to a new file, or to an earlier recording. Nothing is buffered, so a killed process loses no row.

    Raises:
        InputError: The file cannot be written, or holds something else.
    """

    def __init__(self, path: str, tagged: bool, faults: Faults) -> None:
        self.path, self.rows, self._faults = path, 0, faults
        heading = b"time,sensor,tag,value\n" if tagged else b"time,sensor,value\n"
        if os.path.exists(path) and not os.path.isfile(path):
            raise InputError(f"cannot record to {path}: it is not a plain file")
        try:
            self._file = Path(path).open("a+b", buffering=0)  # noqa: SIM115
        except OSError as error:
            reason = error.strerror if Path(path).parent.is_dir() else f"there is no folder {Path(path).parent}"
            raise InputError(f"cannot record to {path}: {reason}") from None
        try:
            self._begin(heading)
        except (OSError, InputError) as error:
            self._file.close()
            raise InputError(f"cannot record to {path}: {getattr(error, 'strerror', error)}") from None

    def add(self, readings: Sequence[Reading]) -> None:
        text = io.StringIO()
        csv.writer(text, lineterminator="\n").writerows(
            (f"{time:.6f}", write_name(sensor), *([] if tag is None else [write_name(tag)]), repr(value))
            for time, sensor, tag, value in readings
        )
        try:
            self._append(text.getvalue().encode())
            self.rows += len(readings)
        except OSError as error:
            self._faults.report("not recorded", f"cannot write {self.path}: {error.strerror}", len(readings))

    def close(self) -> None:
        with self._file, suppress(OSError):
            os.fsync(self._file.fileno())

    def _begin(self, heading: bytes) -> None:
        self._file.seek(0)
        if not (start := self._file.read(len(heading))):
            self._append(heading)
        elif start != heading:
            raise InputError(f"it is not a recording that starts with {heading.decode().strip()}; choose another file")
        elif os.pread(self._file.fileno(), 1, self._file.seek(0, os.SEEK_END) - 1) != b"\n":
            self._append(b"\n")

    def _append(self, data: bytes) -> None:
        """All of the rows or none: half of -75 on a full disk would be a reading too."""
        size = self._file.seek(0, os.SEEK_END)
        try:
            while data:
                data = data[self._file.write(data) :]
        except OSError:
            self._file.truncate(size)
            raise
