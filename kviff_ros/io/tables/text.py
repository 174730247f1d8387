"""The one place where a file's bytes become text."""

import codecs
import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from kviff_ros.core.errors import InputError
from kviff_ros.core.names import LEGACY

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NOT_TEXT = {
    b"PK\x03\x04": "a workbook or a zip archive; save or unpack it as text",
    b"\xd0\xcf\x11\xe0": "an Excel workbook; save it as CSV",
    b"\x1f\x8b": "compressed with gzip; unpack it first",
    b"\x28\xb5\x2f\xfd": "compressed with zstd; unpack it first, or give the folder if it is part of a bag",
    b"\x89MCAP": "an MCAP bag, which can only hold readings and needs a name that ends in .mcap",
    b"SQLite format 3": "an SQLite bag, which can only hold readings and needs a name that ends in .db3",
    b"#ROSBAG V": "a ROS 1 bag; convert it with rosbags-convert",
    b"PAR1": "a Parquet file; save it as CSV",
    b"\x89HDF": "an HDF5 file; save it as CSV",
    b"MATLAB ": "a MATLAB file; save it as CSV",
    b"\xfd7zXZ": "compressed with xz; unpack it first",
}


@contextmanager
def open_text(path: Path | str) -> Iterator[TextIO]:
    """Open UTF-8, UTF-16 or UTF-32 text, or a pipe that gives it. Every kind of line end reads as a newline.

    Bytes that are not UTF-8 are read as Windows-1252. No code page differs from it in digits, signs or delimiters.
    """
    try:
        binary = open(path, "rb")  # noqa: SIM115
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    with binary:
        start = binary.peek(512)[:512]
        if Path(path).suffix.lower() in (".rds", ".rda", ".rdata"):  # R compresses them, but unpacking gives no text.
            raise InputError(f"{path} is an R data file; save it from R with write.csv")
        for magic, what in _NOT_TEXT.items():
            if start.startswith(magic):
                raise InputError(f"{path} is {what}")
        encoding = _encoding(start)
        errors = LEGACY if encoding == "utf-8-sig" else "replace"
        with io.TextIOWrapper(binary, encoding, errors) as text:
            yield text


def read_text(path: Path | str, most: int) -> str:
    """A whole file of at most so many characters, without what DOS or a power cut leaves at its end."""
    with open_text(path) as file:
        text = file.read(most + 1)
    if len(text) > most:
        raise InputError(f"{path} is longer than the limit of {most:,} characters")
    return text.rstrip("\x1a\0")


def refuse_companion(path: Path | str, text: str) -> None:
    """Point to `kviff import` if the text of a file is meant for it."""
    if re.search(r"^(nodes|floors):\s*(#|\[|$)", text, re.MULTILINE) and "ros__parameters" not in text:
        raise InputError(f"{path} is for ESPresense Companion; convert it with kviff import {path} --out DIR")


def _encoding(start: bytes) -> str:
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if abs(even - odd) > len(start) / 4:  # Without a mark, UTF-16 shows in the zero half of each ASCII character.
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8-sig"
