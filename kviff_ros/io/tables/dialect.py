"""How a text file is cut into rows and cells, and where its table starts."""

import csv
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TextIO

from kviff_ros.core import limits
from kviff_ros.core.errors import InputError

# In order of trust: a tab or a semicolon is hardly ever part of a cell, a comma or a space often is.
DELIMITERS = ("\t", ";", "|", ",", " ")
TITLE_LINES = 200
_BLOCK = 65_536  # Characters: enough rows to pay for NumPy's calls, and few enough to stay in the processor's cache.
_BLANKS = " \t\n\r\v\f\0\x1a\xa0\u200b\u202f\u3000\ufeff"  # A logger that lost power leaves zeros; DOS ends with ^Z.
_UNIT = re.compile(
    r"[(\[]?([mnuµ]?s|sec(onds)?|m|met(re|er)s|db\w?|m?[vw]|counts|utc|id|text|deg(rees)?)[)\]]?", re.IGNORECASE
)

Row = tuple[int, list[str]]
"""A line number and the trimmed cells."""


@dataclass(frozen=True)
class Start:
    """The line that shows a table's layout best: its index, its delimiter and its cells."""

    index: int
    delimiter: str
    cells: list[str]


def read_lines(path: Path, text: TextIO) -> Iterator[str]:
    """The lines of a file, none of which is held in memory if it is too long."""
    for number, line in enumerate(iter(lambda: text.readline(limits.LINE_LENGTH + 1), ""), 1):
        if len(line) > limits.LINE_LENGTH and not line.endswith("\n"):
            raise InputError(f"{path}, line {number}: the line is longer than the limit of {limits.LINE_LENGTH}")
        yield line.strip("\0\ufeff").replace("\0", "\x1a")  # Python 3.10's csv stops at a zero.


def split_line(line: str, delimiter: str) -> list[str]:
    """The cells of one line on its own, or none if it cannot be cut."""
    try:
        return _trimmed(next(csv.reader([_prepared(line, delimiter)], delimiter=delimiter, skipinitialspace=True), []))
    except csv.Error:
        return []


def find_start(lines: Sequence[str], score: Callable[[list[str]], int]) -> Start | None:
    """The first of the lines and delimiters whose cells score highest, if any scores at all."""
    best, best_rank = None, (0, True)
    lines = lines[:TITLE_LINES]
    for index, line in enumerate(lines):
        for delimiter in (candidate for candidate in DELIMITERS if candidate in line):
            cells = split_line(line, delimiter)
            if delimiter == " " and cells and cells[0] == "#":
                cells = cells[1:]
            # Any title can be cut at its spaces, so they count only if the rows below agree.
            below = (len(split_line(other, " ")) == len(cells) for other in lines[index + 1 : index + 4])
            if len(cells) < 2 or (delimiter == " " and index + 1 < len(lines) and not any(below)):
                continue
            if (rank := (score(cells), delimiter != " ")) > best_rank:
                best, best_rank = Start(index, delimiter, cells), rank
    return best


def split_rows(path: Path, lines: Iterable[str], delimiter: str, skipped: int, width: int) -> Iterator[list[Row]]:
    """The rows that are not empty, in blocks. `skipped` lines came before these, and the table has `width` columns."""
    number, length, size = skipped + 1, 0, 0
    block: list[Row] = []

    def counted() -> Iterator[str]:
        nonlocal length
        for line in lines:
            if length > limits.LINE_LENGTH:  # Quotes can make one row of any number of lines.
                raise csv.Error(f"the row is longer than the limit of {limits.LINE_LENGTH}")
            length += len(line)
            yield _prepared(line, delimiter) if delimiter == " " else line

    reader = csv.reader(counted(), delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            if skipped + reader.line_num > number and any(_swallows_rows(cell, delimiter, width) for cell in cells):
                raise csv.Error("a quote opens here and takes in the rows below")
            if any(cells := _trimmed(cells)):
                block.append((number, cells))
            number, length, size = skipped + reader.line_num + 1, 0, size + length
            if size >= _BLOCK:
                yield block
                block, size = [], 0
        yield block
    except csv.Error as error:
        raise InputError(f"{path}, line {number}: {error}; is a closing quote missing?") from None


def is_remark(cells: list[str], first: bool) -> bool:
    """Whether a row that cannot be read holds no data: a comment, a rule, a footer or, if it is the first, units."""
    filled = [cell for cell in cells if any(character.isalnum() for character in cell)]
    if not filled or re.match(r"#+(\s|[a-z]|[A-Z][a-z]|\d+[.,-]\d)", cells[0]):
        return True
    if len(filled) == 1 and filled[0][0].isalpha() and (len(cells) == 1 or filled[0].count(" ") > 1):
        return True
    return first and all(_UNIT.fullmatch(cell) for cell in filled)


def _prepared(line: str, delimiter: str) -> str:
    return line.replace("\t", " ").strip() + "\n" if delimiter == " " else line


def _trimmed(cells: list[str]) -> list[str]:
    return [cell.strip(_BLANKS) for cell in cells]


def _swallows_rows(cell: str, delimiter: str, width: int) -> bool:
    """Tell a stray quote from a note of several lines."""
    return any(line.count(delimiter) >= max(width - 1, 1) for line in cell.split("\n")[1:])
