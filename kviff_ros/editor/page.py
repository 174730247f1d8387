"""What the page asks for, and what it may change."""

import hashlib
import json
import re
import shlex
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from kviff_ros.core.errors import InputError
from kviff_ros.core.faults import Faults
from kviff_ros.editor.drawing import PARAMS, Contents, Drawing, without_calibration
from kviff_ros.editor.folder import Folder
from kviff_ros.editor.walk import READINGS, Hearing, calibrated
from kviff_ros.io.formats.floor_map import read_floor_map
from kviff_ros.nodes.web.pictures import Images, tidied
from kviff_ros.nodes.web.server import Server, as_json, static_routes

_UPLOADED = re.compile(r"plan-[0-9a-f]{12}\.(png|jpg)")


class SetupPage:
    """Serves from the start. The server's threads, the calibration's and the caller's share one lock.

    Args:
        web, mqtt: The values of `web.*` and of `mqtt.*`. Without the latter there is no broker.
        flags: What `kviff live` needs besides the folder.
    """

    def __init__(
        self, folder: Folder, web: Mapping[str, Any], mqtt: Mapping[str, Any] | None, flags: Sequence[str] = ()
    ) -> None:
        self._folder = folder
        self.command = shlex.join(["kviff", "live", "--params", str(folder.path / PARAMS), *flags, "--web"])
        self._lock = threading.Lock()
        self._images = Images()
        self._placed: list[str] = []
        self._progress: float | None = None
        self._result: dict[str, Any] = {}
        self._results = 0
        self._hearing = Hearing(mqtt, lambda: folder.writable(READINGS)) if mqtt else None
        self._site()
        routes = {"/site.json": self._site, "/state.json": self._state, "/result.json": lambda: self._result}
        actions = {"/site": self._save, "/picture": self._upload, "/calibrate": self._start_calibration}
        actions |= {"/undo": lambda _: folder.go(-1), "/redo": lambda _: folder.go(1)}
        served = {path: self._locked(lambda _, route=route: as_json(route())) for path, route in routes.items()}
        served |= static_routes(Path(__file__).with_name("static")) | {Images.ROUTE: self._images.get}
        locked = {path: self._locked(action) for path, action in actions.items()}
        self.server = Server(web["web.host"], web["web.port"], web["web.names"], served, locked)

    def listen(self) -> None:
        """To be called several times a second, so that a stop is recorded even while the phone sleeps."""
        with self._lock:
            if self._hearing:
                self._hearing.take()

    def close(self) -> None:
        self.server.close()
        with self._lock:
            if self._hearing:
                self._hearing.close()

    def _locked(self, function: Callable[..., Any]) -> Callable[[Any], Any]:
        def call(argument: Any) -> Any:
            with self._lock:
                return function(argument)

        return call

    def _state(self) -> dict[str, Any]:
        self._folder.look()
        state = {"version": self._folder.version, "now": time.time(), "receivers": [], "tags": []}
        state |= {"progress": self._progress, "results": self._results}
        return state | (self._hearing.state(self._placed) if self._hearing else {})

    def _site(self) -> dict[str, Any]:
        """The drawing and what there is to say of it, or only the `error` of a file that cannot be read."""
        folder, faults = self._folder, Faults()
        folder.look()
        about = {"version": folder.version, "undo": folder.can_go(-1), "redo": folder.can_go(1), "notes": folder.notes}
        about |= {"command": self.command, "missing": []}
        try:
            contents = folder.read(faults)
        except InputError as error:
            return about | {"error": f"{error}. Correct the file, and the page follows."}
        for floor in contents.drawing["floors"]:
            try:
                floor["plan"] = (
                    self._images.of_plan(read_floor_map(folder.path / floor["map"])) if floor["map"] else None
                )
                if picture := floor["picture"]:
                    picture["src"] = self._images.of_file(folder.path / picture["image"])
            except InputError as error:
                floor["picture"] = None
                faults.report("no picture", str(error))
        self._placed = [sensor["id"] for sensor in contents.drawing["sensors"]]
        if self._hearing:
            self._hearing.stops = contents.drawing["stops"]
        about |= {"site": contents.drawing, "missing": _missing(contents), "unnamed": not folder.is_named(contents)}
        return about | {"notes": [*folder.notes, *faults.messages.values()]}

    def _save(self, body: bytes) -> dict[str, Any]:
        self._folder.look()
        try:
            request = json.loads(body)
            if request["version"] != self._folder.version:
                raise InputError("That change was not saved, since the files had changed elsewhere. Please repeat it.")
            self._check_files(request["site"])
            self._folder.save(request["site"])
        except InputError:
            raise
        except (ValueError, TypeError, LookupError, AttributeError, OverflowError, RecursionError):
            raise InputError("That is no site as the page draws it.") from None
        return self._site() | {"site": None}

    def _check_files(self, drawing: Drawing) -> None:
        """A page may name only what it has uploaded and what the files name already, or it could read any image."""

        def named(floors: list[dict[str, Any]]) -> set[str]:
            return {floor["map"] for floor in floors} | {
                (floor["picture"] or {"image": ""})["image"] for floor in floors
            }

        for file in named(drawing["floors"]) - named(self._folder.read().drawing["floors"]) - {""}:
            if not (_UPLOADED.fullmatch(file) and (self._folder.path / file).is_file()):
                raise InputError(f"{file!r:.80} is no picture of this site")

    def _upload(self, body: bytes) -> dict[str, str]:
        """An image is named by its content and is never replaced, so undo can always bring it back."""
        suffix, image = tidied(body)
        name = f"plan-{hashlib.sha256(image).hexdigest()[:12]}{suffix}"
        self._folder.write(name, image)
        return {"image": name, "src": self._images.of_file(self._folder.path / name)}

    def _start_calibration(self, _body: bytes) -> None:
        if self._progress is None:
            contents = self._folder.read()
            self._progress = 0.0
            threading.Thread(target=self._calibrate, args=(contents,), daemon=True).start()

    def _calibrate(self, contents: Contents) -> None:
        def progress(done: int, total: int) -> None:
            self._progress = done / total

        shown = {"advice": [], "warnings": ["The calibration failed through a fault of kviff. The terminal has more."]}
        try:
            fitted, found = calibrated(self._folder.path, contents, progress)
            with self._lock:
                now = self._folder.read()
                if now.parameters != contents.parameters:
                    raise InputError("the receivers or the floors have changed meanwhile")
                self._folder.save(now.drawing, without_calibration(now.values) | fitted)
            shown = found
        except (InputError, OSError) as error:
            shown["warnings"] = [f"Not calibrated: {error}"]
        finally:
            with self._lock:
                self._result, self._results, self._progress = shown, self._results + 1, None


def _missing(contents: Contents) -> list[str]:
    """What would keep the site from running well."""
    drawing, values = contents.drawing, contents.values
    missing = []
    for floor in drawing["floors"]:
        where = f" of {floor['name']}" if floor["name"] else ""
        if floor["picture"] and floor["picture"]["guessed"]:
            missing.append(f"The picture{where} has no scale yet, so its distances are wrong.")
    if len(drawing["sensors"]) < 3:
        missing.append("A position takes at least three receivers.")
    fitted = zip(*(values.get(f"sensors.{name}", ()) for name in ("ids", "x", "y")), strict=False)
    if "sensors.gain" not in values:
        missing.append("It is not calibrated. The tracker learns the site as tags move, but a walk does better.")
    elif set(fitted) != {(sensor["id"], sensor["x"], sensor["y"]) for sensor in drawing["sensors"]}:
        missing.append("The receivers have changed since the calibration. Calibrate again.")
    return missing
