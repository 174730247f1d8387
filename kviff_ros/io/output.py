"""Outputs that appear whole or not at all, and never in place of an input."""

import os
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from kviff_ros.core.errors import InputError


@contextmanager
def replacing(path: Path | str, inputs: Iterable[Path | str | None] = ()) -> Iterator[Path]:
    """Give a temporary file with the suffix of `path`, which takes its place if the block ends well.

    A pipe or a device, such as /dev/stdout, cannot be replaced and is given as it is.

    Raises:
        InputError: On entry, if `path` is one of the `inputs`, a file of an input folder, or cannot be written.
    """
    path = Path(path)
    if path.is_dir():
        raise InputError(f"cannot write {path}: it is a folder")
    for source in inputs:
        if source is not None and _belongs_to(path, Path(source)):
            raise InputError(f"cannot write {path}: that would overwrite the input {source}")
    if (path.exists() and not path.is_file()) or str(path).startswith(("/dev/std", "/dev/fd/")):
        yield path
        return
    target = Path(os.path.realpath(path))  # A link keeps pointing at the file.
    temporary = target.with_name(f".kviff-{secrets.token_hex(6)}{path.suffix}")
    try:
        if target.exists() and not os.access(target, os.W_OK):
            raise InputError(f"cannot write {path}: it is read-only")
        try:
            temporary.touch(exist_ok=False)
        except OSError as error:
            reason = error.strerror if target.parent.is_dir() else f"there is no folder {path.parent}"
            raise InputError(f"cannot write {path}: {reason}") from None
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        os.replace(temporary, target)
    finally:
        if temporary.exists():
            temporary.unlink()


def same_file(first: Path | str, second: Path | str) -> bool:
    """Whether two paths lead to one file, through whatever links. It need not exist yet."""
    if os.path.exists(first) and os.path.exists(second):
        return os.path.samefile(first, second)
    return os.path.realpath(first) == os.path.realpath(second)


def _belongs_to(path: Path, source: Path) -> bool:
    if not source.is_dir():
        return same_file(path, source)
    return any(same_file(path, part) for part in source.iterdir() if part.suffix in (".yaml", ".mcap", ".db3", ".zstd"))
