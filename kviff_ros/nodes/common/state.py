"""What a node remembers from one run to the next, in a file of `state_folder`.

The file is a NumPy .npz archive, read without pickle. Its member `contents` is the UTF-8 JSON of
`{"version": 1, "state": ...}`, in which `{"npy": NAME}` stands for the array in the member NAME.
"""

import fcntl
import json
import os
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from kviff_ros.core.errors import InputError
from kviff_ros.core.faults import Faults

VERSION = 1
# Seconds between two saves. They start short, since a young run learns the most, and double so as to spare an SD card.
FIRST_WAIT = 5.0
LONGEST_WAIT = 180.0

State = dict[str, Any]


class StateFile:
    """The state of the node with this full name. With no folder, or one that cannot be used, nothing is kept."""

    def __init__(self, folder: str, node: str, faults: Faults) -> None:
        self.path = Path(folder, node.strip("/").replace("/", ".") + ".npz")
        self._faults = faults
        self._wait = FIRST_WAIT
        self._saved = time.monotonic()
        self._writer = ThreadPoolExecutor(1, "state")  # A slow disk must not hold up the readings.
        self._writing: Future[None] | None = None
        self._lock = self._locked() if folder else None

    def load(self, restore: Callable[[State], None]) -> bool:
        """Hand over the saved state. If that fails, the file is set aside and the result is False."""
        if self._lock is None or not os.path.lexists(self.path):
            return True
        try:
            restore(read_state(self.path))
        except Exception as error:  # A damaged file can fail in any way, in the reader or in what takes it up.
            reason = str(error) if isinstance(error, InputError) else f"it is damaged ({error!r:.200})"
            aside = self.path.with_suffix(f".{datetime.now():%Y%m%d-%H%M%S-%f}.npz")
            try:
                self.path.rename(aside)
                self._faults.report("state set aside", f"{self.path} is now {aside.name}, because {reason}")
            except OSError as second:
                self._faults.report("state not kept", f"cannot use {self.path}, nor move it: {second.strerror}")
                self.close()
            return False
        return True

    def save_if_due(self, state: Callable[[], State]) -> bool:
        """Start to save, if it is time and the last save has ended. Returns whether it did."""
        if self._lock is None or (self._writing and not self._writing.done()):
            return False
        self._collect()
        if time.monotonic() - self._saved < self._wait:
            return False
        self._saved = time.monotonic()
        self._wait = min(2 * self._wait, LONGEST_WAIT)
        self._writing = self._writer.submit(write_state, self.path, state())
        return True

    def close(self, state: Callable[[], State] | None = None) -> None:
        """Save a last state, and wait until it is on the disk."""
        if self._lock is None:
            return
        try:
            self._collect()
            if state is not None:
                self._writing = self._writer.submit(write_state, self.path, state())
                self._collect()
        finally:
            self._writer.shutdown()
            os.close(self._lock)
            self._lock = None

    def _collect(self) -> None:
        writing, self._writing = self._writing, None
        if writing and (error := writing.exception()):
            self._faults.report("state not kept", f"cannot write {self.path}: {getattr(error, 'strerror', error)}")

    def _locked(self) -> int | None:
        try:
            self.path.parent.mkdir(0o700, parents=True, exist_ok=True)
            lock = os.open(self.path.with_suffix(".lock"), os.O_CREAT | os.O_RDWR, 0o600)
        except OSError as error:
            self._faults.report("state not kept", f"cannot use {self.path.parent}: {error.strerror}")
            return None
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            os.close(lock)
            self._faults.report("state not kept", f"another node uses {self.path}; give each site a folder of its own")
            return None
        return lock


def write_state(path: Path, state: State) -> None:
    """A power cut leaves either the old file or the new one. Only the user can read it."""
    arrays: dict[str, Any] = {}

    def member(value: Any) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        if not isinstance(value, np.ndarray) or value.dtype.hasobject:
            raise TypeError(f"a state cannot hold {value!r:.60}")
        name = f"array{len(arrays)}"
        arrays[name] = value
        return {"npy": name}

    contents = json.dumps({"version": VERSION, "state": state}, default=member).encode()
    partial = path.with_suffix(".partial")  # Always the same, so that killed nodes leave no more than one.
    with open(partial, "wb", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
        np.savez(file, contents=np.frombuffer(contents, np.uint8), **arrays)
        file.flush()
        os.fsync(file.fileno())
    partial.replace(path)


def read_state(path: Path) -> State:
    with path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
        contents = json.loads(
            archive["contents"].tobytes(),
            object_hook=lambda entry: archive[entry["npy"]] if _names_array(entry) else entry,
        )
    if contents["version"] != VERSION:
        raise InputError(f"it has version {contents['version']!r:.20}, and this release reads version {VERSION}")
    return dict(contents["state"])


def _names_array(entry: dict[str, Any]) -> bool:
    """A tag may be called npy too, but what a state says of a tag is never text alone."""
    return len(entry) == 1 and isinstance(entry.get("npy"), str)
