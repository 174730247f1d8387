"""How a text file is cut into rows and cells, and where its table starts."""

import csv
import io
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TextIO

from kviff_ros.core import limits
from kviff_ros.core.errors import InputError

# In order of trust: a tab or a semicolon is hardly ever part of a cell, a comma or a space often is.
DELIMITERS = ("\t", ";", "|", ",", " ")
TITLE_LINES = 200
_CHUNK = 65_536  # Characters: enough rows to pay for NumPy's calls, and few enough to stay in the processor's cache.
_BLANKS = " \t\n\r\v\f\0\x1a\xa0\u200b\u202f\u3000\ufeff"  # A logger that lost power leaves zeros; DOS ends with ^Z.
_UNIT = re.compile(
    r"[(\[]?([mnuµ]?s|sec(onds)?|m|met(re|er)s|db\w?|m?[vw]|counts|utc|id|text|deg(rees)?)[)\]]?", re.IGNORECASE
)


@dataclass(frozen=True)
class Block:
    """Rows that are not empty: their line numbers, and their trimmed cells row by row or column by column."""

    numbers: Sequence[int]
    cells: Sequence[list[str]]
    by_column: bool = False

    def rows(self) -> Iterator[tuple[int, list[str]]]:
        return zip(
            self.numbers, map(list, zip(*self.cells, strict=True)) if self.by_column else self.cells, strict=True
        )

    def columns(self, width: int) -> Sequence[Sequence[str]] | None:
        """None unless every row has that many cells."""
        if self.by_column:
            return self.cells
        return list(zip(*self.cells, strict=True)) if set(map(len, self.cells)) == {width} else None

    def part(self, rows: slice) -> "Block":
        cells = [column[rows] for column in self.cells] if self.by_column else self.cells[rows]
        return Block(self.numbers[rows], cells, self.by_column)


@dataclass(frozen=True)
class Start:
    """The line that shows a table's layout best: its index, its delimiter and its cells."""

    index: int
    delimiter: str
    cells: list[str]


def read_chunks(path: Path, text: TextIO) -> Iterator[str]:
    """A file in pieces of whole lines, each with its line end. No line is held in memory if it is too long."""
    number = 1
    while chunk := text.read(_CHUNK):
        number += chunk.count("\n")
        started = len(chunk) - chunk.rfind("\n") - 1
        if started:
            rest = text.readline(limits.LINE_LENGTH + 1 - started)
            if started + len(rest) > limits.LINE_LENGTH and not rest.endswith("\n"):
                raise InputError(f"{path}, line {number}: the line is longer than the limit of {limits.LINE_LENGTH}")
            chunk, number = chunk + rest, number + 1
        if "\0" in chunk or "\ufeff" in chunk:  # Python 3.10's csv stops at a zero.
            chunk = "".join(line.strip("\0\ufeff").replace("\0", "\x1a") for line in lines_of(chunk))
        yield chunk if chunk.endswith("\n") else chunk + "\n"


def lines_of(chunk: str) -> list[str]:
    """Only a newline ends a line, unlike in `str.splitlines`."""
    return io.StringIO(chunk).readlines()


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


def split_rows(path: Path, chunks: Iterator[str], delimiter: str, skipped: int, width: int) -> Iterator[Block]:
    """A block for each chunk. `skipped` lines came before these, and the table has `width` columns."""
    number = skipped + 1
    for chunk in chunks:
        if columns := _plain_columns(chunk, delimiter, width):
            block = Block(range(number, number := number + len(columns[0])), columns, by_column=True)
        else:
            block, number = _quoted_rows(path, chunk, chunks, delimiter, number, width)
        yield block


def _plain_columns(chunk: str, delimiter: str, width: int) -> list[list[str]] | None:
    """The cells of lines that need only be cut: with no quotes, nothing to trim, and `width` cells in each."""
    if delimiter == " " or len(chunk) > csv.field_size_limit():
        return None
    if any(character in chunk for character in '"' + _BLANKS if character not in (delimiter, " ", "\n")):
        return None
    flat = delimiter + chunk.replace("\n", f"{delimiter}\n{delimiter}")
    if f" {delimiter}" in flat or f"{delimiter} " in flat or delimiter * (width + 1) in flat:
        return None
    cells, lines = flat.split(delimiter)[1:-1], chunk.count("\n")
    if len(cells) != lines * (width + 1) or cells[width :: width + 1].count("\n") != lines:
        return None
    return [cells[column :: width + 1] for column in range(width)]


def _quoted_rows(
    path: Path, chunk: str, chunks: Iterator[str], delimiter: str, first: int, width: int
) -> tuple[Block, int]:
    """Any rows, and the number of the line after them. A row that is open at the chunk's end takes in the next."""
    number, length, numbers, rows = first, 0, [], []

    def lines() -> Iterator[str]:
        nonlocal length, chunk
        while chunk:
            for line in lines_of(chunk):
                if length > limits.LINE_LENGTH:  # Quotes can make one row of any number of lines.
                    raise csv.Error(f"the row is longer than the limit of {limits.LINE_LENGTH}")
                length += len(line)
                yield _prepared(line, delimiter)
            chunk = next(chunks, "") if length else ""

    reader = csv.reader(lines(), delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            if first + reader.line_num > number + 1 and any(_swallows_rows(cell, delimiter, width) for cell in cells):
                raise csv.Error("a quote opens here and takes in the rows below")
            if any(cells := _trimmed(cells)):
                numbers.append(number)
                rows.append(cells)
            number, length = first + reader.line_num, 0
    except csv.Error as error:
        raise InputError(f"{path}, line {number}: {error}; is a closing quote missing?") from None
    return Block(numbers, rows), number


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
