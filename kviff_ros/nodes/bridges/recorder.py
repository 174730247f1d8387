"""`mqtt.record`: the readings as a CSV file that is whole at every moment, and that may be rotated at any."""

import mmap
import os
import re
import shutil
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from kviff_ros.core.errors import InputError
from kviff_ros.core.faults import Faults
from kviff_ros.io.output import replacing
from kviff_ros.io.tables.cells import quoted, write_name
from kviff_ros.nodes.bridges.payloads import Reading


class Recorder:
    """Adds to a new file, or to an earlier recording. Nothing is buffered, so a killed process loses no row.

    A file that would pass half of `megabytes` becomes NAME.old.csv, in place of the last. 0 is no limit.

    Raises:
        InputError: The file cannot be written, or holds something else.
    """

    def __init__(self, path: str, tagged: bool, faults: Faults, megabytes: float = 0.0) -> None:
        self.path = Path(path)
        self.rows = 0
        self._faults = faults
        self._largest = megabytes * 1e6 / 2
        self._heading = b"time,sensor,tag,value\n" if tagged else b"time,sensor,value\n"
        self._own_row = re.compile(rb"\d+\.\d{6}(,[^\n]+){%d}\n" % self._heading.count(b","))
        self._left: tuple[int, int] | None = None  # The inode and the size of the file after the last write.
        try:
            self._append(b"")
        except (OSError, InputError) as error:
            raise InputError(self._explained(error)) from None

    def add(self, readings: Sequence[Reading]) -> None:
        try:
            self._append("".join(map(_row, readings)).encode())
            self.rows += len(readings)
        except (OSError, InputError) as error:
            self._faults.report("not recorded", self._explained(error), len(readings))

    def close(self) -> None:
        with suppress(OSError), self.path.open("rb") as file:
            os.fsync(file.fileno())

    def _explained(self, error: Exception) -> str:
        folder = self.path.parent
        reason = getattr(error, "strerror", error) if folder.is_dir() else f"there is no folder {folder}"
        return f"cannot record to {self.path}: {reason}"

    def _append(self, rows: bytes) -> None:
        """All of the rows or none: half of -75 on a full disk would be a reading too.

        The file is opened by its name each time, so that the rows follow a rotation.
        """
        if self.path.exists():
            status = self.path.stat()
            if (status.st_ino, status.st_size) != self._left:
                self._mend()
            if self._largest and status.st_size > len(self._heading) and status.st_size + len(rows) > self._largest:
                file_itself = self.path.resolve()
                file_itself.replace(file_itself.with_suffix(f".old{file_itself.suffix}"))
        with self.path.open("ab", buffering=0) as file:
            size = file.tell()
            data = rows if size else self._heading + rows
            self._left = os.fstat(file.fileno()).st_ino, size + len(data)
            try:
                while data:
                    data = data[file.write(data) :]
            except OSError:
                file.truncate(size)
                raise

    def _mend(self) -> None:
        """Make a file that was cut at either end a whole recording again, and refuse any other."""
        if not self.path.is_file():
            raise InputError("it is not a plain file")
        with self.path.open("r+b") as file:
            first = file.readline(4096)
            headless = self._own_row.fullmatch(first)  # It was truncated just before a write.
            if not (headless or self._heading.startswith(first.rstrip(b"\0"))):
                heading = self._heading.decode().strip()
                raise InputError(f"it is not a recording that starts with {heading}; choose another file")
            if not first:
                return
            with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
                whole = content.rfind(b"\n") + 1
                size = len(content)
                if not first.strip(b"\0") and re.search(rb"[^\0]", content):
                    raise InputError("it is not a text file; choose another file")
            if whole < size:
                file.truncate(whole)
                self._faults.report("cut row", f"the last row of {self.path} was not whole, and is left out")
            if headless:
                file.seek(0)
                with replacing(self.path) as temporary, temporary.open("wb") as mended:
                    mended.write(self._heading)
                    shutil.copyfileobj(file, mended)


def _row(reading: Reading) -> str:
    names = ",".join(quoted(write_name(name)) for name in (reading.sensor, reading.tag) if name is not None)
    return f"{reading.time:.6f},{names},{reading.value!r}\n"
