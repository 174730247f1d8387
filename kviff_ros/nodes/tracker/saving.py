"""The file that the service `~/save` writes."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from kviff_ros.core.errors import InputError
from kviff_ros.io.formats.parameter_file import write_parameters
from kviff_ros.io.output import replacing
from kviff_ros.parameters.parameters import Parameters

_MARK = b"# Written by the tracker's service ~/save, which replaces only a file that starts with this line.\n"


def save_parameters(values: Mapping[str, Any], node: str) -> Path:
    """Write the values to their `save_file`, or to the default for the node of this full name, and return the path.

    Anyone on the domain can call the service, so it never replaces a file that it has not written itself.

    Raises:
        InputError: The file cannot be written.
    """
    home = Path(os.path.expanduser(os.environ.get("ROS_HOME") or "~/.ros")).absolute()
    path = Path(values["save_file"] or home / "kviff" / f"{node.strip('/').replace('/', '.')}.yaml")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        if path.exists() and not _is_ours(path):
            raise InputError(f"cannot write {path}: it holds something else; move it, or set save_file to another")
        with replacing(path) as temporary:
            # A file without an amplitude would have the next node learn the law afresh.
            write_parameters(temporary, Parameters(values).changed(also=["signal.amplitude"]))
            temporary.write_bytes(_MARK + temporary.read_bytes())
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
    return path


def _is_ours(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(len(_MARK)) in (_MARK, b"")
