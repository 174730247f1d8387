"""A table of named columns, read from a text file as people save them."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import Any

from kviff_ros.core.errors import InputError
from kviff_ros.io.tables import header
from kviff_ros.io.tables.cells import Ambiguous, decimal_mark, read_degrees, read_name, read_number
from kviff_ros.io.tables.dialect import Start, find_start, lines_of, read_chunks, split_line, split_rows
from kviff_ros.io.tables.header import Column, Roles
from kviff_ros.io.tables.rows import Cells, Reader, Rows, always, read_each, read_numbers, read_times
from kviff_ros.io.tables.text import open_text, refuse_companion
from kviff_ros.io.tables.times import SERIAL, date_order, is_local, is_time, may_be_serial, read_time

_SAMPLE_LINES, _SAMPLE_CHARACTERS = 1000, 200_000


@contextmanager
def open_table(
    path: Path | str, roles: Roles, option: str = "", columns: str | None = None, ids: Collection[str] = ()
) -> Iterator["Table"]:
    """Open a table.

    Args:
        roles: The columns to look for.
        option: The flag through which the user can name this file's columns, for messages.
        columns: What that flag says: the names in order, with commas between. They replace any header.
        ids: Further names by which the header can be told from a title.
    """
    with open_text(path) as text:
        yield Table(Path(path), read_chunks(Path(path), text), roles, option, columns, ids)


class Table:
    """The columns of a file, and one pass over its rows. Its habits are learnt from the first lines.

    Attributes:
        names: Every column's name as written.
        rows: For the one pass.
        lacks_zone: Whether the times, once asked for, are dates that do not say their offset from UTC.
    """

    def __init__(
        self, path: Path, chunks: Iterator[str], roles: Roles, option: str, columns: str | None, ids: Collection[str]
    ) -> None:
        self.path, self._roles, self._option = path, roles, option
        self.lacks_zone = False
        sample, rest = _take_sample(chunks)
        if not any(line.strip() for line in sample):
            raise InputError(f"{path} is empty")
        refuse_companion(path, "".join(sample))
        if re.match(r'\s*(\[\s*)?(\{\s*"|\[\s*["\d{])', "".join(sample[:5])):
            raise InputError(f"{path} is JSON; save it as a CSV table, with a header and a row for each record")
        given = [name.strip() for name in split_line(columns, ",")] if columns else []
        start = self._first_row(sample, given) if given else self._header(sample, ids)
        self.names, self._heading = given or start.cells, [] if given else start.cells
        self._found = header.find_columns(self.names, roles)
        self._date = next(iter(header.find_columns(self.names, {"date": ("date",)}).get("date", [])), None)
        rows = [split_line(line, start.delimiter) for line in sample]
        first = next((i for i in range(start.index) if self._is_data(rows[i], start)), start.index + (not given))
        self._sample = [cells for cells in rows[first:] if any(cells)]
        width = Counter(map(len, self._sample)).most_common(1)[0][0] if given else len(self.names)
        width = max(width, len(self.names))
        chunks = chain(filter(None, ["".join(sample[first:]), rest]), chunks)
        self.rows = Rows(path, split_rows(path, chunks, start.delimiter, first, width), width, self._heading)
        self._mark = decimal_mark(chain(*self._sample)) or ("comma" if start.delimiter == ";" else "")

    def has(self, role: str) -> bool:
        return role in self._found

    def columns(self, role: str) -> list[Column]:
        """Every column that could have a role."""
        return self._found.get(role, [])

    def column(self, role: str) -> Column:
        """The one column of a role."""
        matches = self.columns(role)
        if role == "time" and len(matches) == 2 and self._date in matches:
            matches = [column for column in matches if column != self._date]
        if len(matches) != 1:
            problem = f"{len(matches)} columns that could be" if matches else "no column"
            raise self.refusal(f"has {problem} {self._roles[role][0]!r} among {', '.join(self.names):.200}")
        return matches[0]

    def refusal(self, problem: str) -> InputError:
        """An error about the columns, with the way to set them right."""
        remedy = (
            f"name the columns in order with {self._option}, or in the header" if self._option else "mend the header"
        )
        return InputError(f"{self.path} {problem}; {remedy}")

    def cells_in(self, column: Column, read: Callable[[str], Any] = read_name) -> Reader:
        """A reader of a column's names, or of whatever else `read` makes of a cell."""
        return Reader(lambda cells: read(cells[column.index]), lambda columns: read_each(read, columns[column.index]))

    def optional(self, role: str, read: Callable[[str], Any]) -> Reader:
        """The same for a column that may be missing, which reads as empty cells."""
        return self.cells_in(self.column(role), read) if self.has(role) else always(read(""))

    def numbers_in(self, column: Column) -> Reader:
        mark = self._mark_of(column)
        one = self._settled(column, lambda cells: read_number(cells[column.index], mark))
        return Reader(one, lambda columns: read_numbers(columns[column.index], mark))

    def degrees_in(self, column: Column) -> Reader:
        sides = "NS" if column in self.columns("lat") else "EW"
        return self.cells_in(column, lambda text: read_degrees(text, sides))

    def times(self, role: str = "time") -> Reader:
        column, date = self.column(role), self._date

        def text(cells: Sequence[str]) -> str:
            clock = cells[column.index]
            return f"{cells[date.index]} {clock}" if date and ":" in clock[:3] else clock

        def texts(columns: Sequence[Cells]) -> Cells:
            return list(map(text, zip(*columns, strict=True))) if date else columns[column.index]

        mark = self._mark_of(column)
        sample = [text(cells) for cells in self._sample if len(cells) >= len(self.names)]
        form = column.form or (date.form if date else "") or date_order(sample)
        if not form and may_be_serial(sample, mark):
            choice = f"a spreadsheet's days ({role}:excel) or seconds ({role}:s)"
            raise self.refusal(f"has times such as {sample[0]}: {choice}")
        self.lacks_zone = "utc" not in self.names[column.index].lower() and (
            form == SERIAL or any(map(is_local, sample[:5]))
        )
        one = self._settled(column, lambda cells: read_time(text(cells), form, mark))
        return Reader(one, lambda columns: read_times(texts(columns), form, mark))

    def _header(self, sample: list[str], ids: Collection[str]) -> Start:
        known = set(map(header.fold, ids))

        def score(cells: list[str]) -> int:
            roles = len(header.find_columns(cells, self._roles))
            return roles + sum(header.fold(cell) in known for cell in cells) if roles else 0

        start = find_start(sample, score)
        if start is None and "time" not in self._roles:  # A single column shows no delimiter.
            lines = (Start(index, ",", split_line(line, ",")) for index, line in enumerate(sample))
            start = next((line for line in lines if score(line.cells)), None)
        if start is None:
            raise self.refusal(f"has no header: no line names a column {next(iter(self._roles))!r}")
        return start

    def _first_row(self, sample: list[str], given: list[str]) -> Start:
        self.names, self._found, self._date = given, header.find_columns(given, self._roles), None
        timeless = "start" in self._roles  # Tags that never move have no time, but x is a number too.
        role = next((role for role in ("time", "start", "x", "lat") if self.has(role) and timeless), "time")
        index = (self.columns(role) or [self.column(role)])[0].index
        if start := find_start(sample, lambda cells: len(cells) >= len(given) and is_time(cells[index])):
            return start
        what = "a number" if role in ("x", "lat") else "a time"
        raise InputError(
            f"{self.path} has no row with {len(given)} cells and {what} in cell {index + 1}, as {self._option} says"
        )

    def _is_data(self, cells: list[str], start: Start) -> bool:
        """Whether a line above the start is a row all the same: a damaged one, or one sorted in before the header."""
        if not (self.has("time") or self.has("start")) or len(cells) != len(start.cells):
            return False
        return sum(map(is_time, cells)) > (1 if self._heading else 0)

    def _mark_of(self, column: Column) -> str:
        if column.form in header.MARKS:
            return column.form
        cells = [row[column.index] for row in self._sample if len(row) > column.index]
        mark = decimal_mark(cells) or self._mark
        # A semicolon alone does not turn 1.234 into a thousand: that takes a decimal comma somewhere.
        return "" if mark == "comma" and not any("," in cell for row in self._sample for cell in row) else mark

    def _settled(self, column: Column, read: Callable[[list[str]], float]) -> Callable[[list[str]], float]:
        """Make an ambiguous cell say what settles it."""

        def settled(cells: list[str]) -> float:
            try:
                return read(cells)
            except Ambiguous as error:
                choice = " or ".join(f"{column.name}:{form}" for form in error.forms)
                where = f"in {self._option} or in the header" if self._option else "in the header"
                raise Ambiguous(f"{error}; call the column {choice} {where}", error.forms) from None

        return settled


def _take_sample(chunks: Iterator[str]) -> tuple[list[str], str]:
    """The first lines, and what is left of the last chunk that they come from."""
    sample, characters = [], 0
    for chunk in chunks:
        lines = iter(lines_of(chunk))
        for line in lines:
            sample.append(line)
            characters += len(line)
            if len(sample) >= _SAMPLE_LINES or (characters >= _SAMPLE_CHARACTERS and len(sample) > 3):
                return sample, "".join(lines)
    return sample, ""
