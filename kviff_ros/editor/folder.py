"""The folder that the page edits. Its files are the only state, and undo goes back to what they were."""

import hashlib
import tempfile
from itertools import count
from pathlib import Path
from typing import Any

from kviff_ros.core.errors import InputError
from kviff_ros.core.faults import Faults
from kviff_ros.editor import drawing as files
from kviff_ros.editor.drawing import PARAMS, Contents, Drawing
from kviff_ros.io.output import replacing

MOST_STEPS = 200
Snapshot = dict[str, bytes]


class Folder:
    """A change that is made by hand meanwhile is a step of the history like any other. Not for two threads at once.

    Attributes:
        version: Changes with the files.
        notes: What the user should know of the files that were replaced.
    """

    def __init__(self, path: Path) -> None:
        self.path = path.resolve()
        try:
            self.path.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"cannot use {path} as a folder: {error.strerror}") from None
        self._history: list[Snapshot] = []
        self._at = -1
        self.version = ""
        self.notes: list[str] = []
        self.look()

    def look(self) -> None:
        """Notice what has changed on disk."""
        paths = [self.path / name for name in (files.SENSORS, files.ROOMS, files.STOPS)]
        paths += [*sorted(self.path.glob(files.PICTURES)), self.path / PARAMS]
        snapshot = {path.name: path.read_bytes() for path in paths if path.is_file()}
        self.version = hashlib.sha256(repr(snapshot).encode()).hexdigest()[:16]
        if not self._history or snapshot != self._history[self._at]:
            self._history = [*self._history[: self._at + 1], snapshot][-MOST_STEPS:]
            self._at = len(self._history) - 1

    def read(self, faults: Faults | None = None) -> Contents:
        return files.read_drawing(self.path, faults or Faults())

    def can_go(self, steps: int) -> bool:
        return 0 <= self._at + steps < len(self._history)

    def go(self, steps: int) -> None:
        """Undo with -1, and redo with 1."""
        self.look()
        if self.can_go(steps):
            try:
                old = self.read()
                usual = self._rendered(old.drawing, old.values)
            except InputError:
                usual = {}
            wanted = self._history[self._at + steps]
            self._replace({name: wanted.get(name) for name in self._history[self._at] | wanted}, usual)
            self._at += steps
            self.look()

    def is_named(self, contents: Contents) -> bool:
        """Whether params.yaml names the floors and the files as the page does."""
        naming = files.naming_values(contents.drawing)
        return bool(contents.values) and all(contents.values.get(n, value[:0]) == value for n, value in naming.items())

    def save(self, drawing: Drawing, values: dict[str, Any] | None = None) -> None:
        """Write what has changed, with other `values` for params.yaml if they are given. A refusal changes nothing."""
        self.look()
        old = self.read()
        if values is None:
            shared = {sensor["id"] for sensor in drawing["sensors"]} & set(old.values.get("sensors.ids", ()))
            fits = shared and len(drawing["floors"]) == len(old.drawing["floors"])
            values = old.values if fits or "sensors.ids" not in old.values else files.without_calibration(old.values)
        usual = self._rendered(old.drawing, old.values)
        new = self._rendered(drawing, values)
        read = {name for name in usual if self.path / name in old.sources} | ({PARAMS} if self.is_named(old) else set())
        names = [name for name in usual | new if name not in read or usual.get(name) != new.get(name)]
        self._replace({name: new.get(name) for name in names}, usual)
        self.look()

    def writable(self, name: str) -> Path:
        """The path of a file of the folder, unless that is a link which leads out of it."""
        path = self.path / name
        if not path.resolve().is_relative_to(self.path):
            raise InputError(f"{path} is a link to a place outside {self.path}, where kviff setup does not write")
        return path

    def write(self, name: str, data: bytes) -> None:
        with replacing(self.writable(name)) as temporary:
            temporary.write_bytes(data)

    def _rendered(self, drawing: Drawing, values: dict[str, Any]) -> Snapshot:
        """The files of a drawing, once the readers of the other commands have accepted them."""
        with tempfile.TemporaryDirectory(prefix=".kviff-", dir=self.path) as name:
            try:
                files.write_drawing(Path(name), drawing, values)
                files.read_drawing(Path(name), Faults())
            except InputError as error:
                raise InputError(str(error).replace(f"{name}/", "")) from None
            return {path.name: path.read_bytes() for path in Path(name).iterdir()}

    def _replace(self, wanted: dict[str, bytes | None], usual: Snapshot) -> None:
        """None removes a file. One that differs from the `usual` may have comments or more columns, so a copy stays."""
        present = self._history[self._at]
        paths = {name: self.writable(name) for name, data in wanted.items() if data != present.get(name)}
        self.notes = []
        # params.yaml names the others, so it comes after those that are written and before those that are removed.
        for name in sorted(paths, key=lambda name: (wanted[name] is None, name == PARAMS)):
            if name in present and present[name] != usual.get(name):
                copies = (self.writable(f"{name}.{number}.bak") for number in count(1))
                copy = next(path for path in copies if not path.exists() or path.read_bytes() == present[name])
                self.write(copy.name, present[name])
                self.notes.append(
                    f"{name} was written elsewhere. It is kept as {copy.name}, with whatever else it held."
                )
            if (data := wanted[name]) is None:
                paths[name].unlink()
            else:
                self.write(name, data)
