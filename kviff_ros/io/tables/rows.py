"""One pass over a table's rows, by whole columns where they are plain. A row that cannot be read is counted."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from kviff_ros.core.errors import InputError
from kviff_ros.core.faults import Faults
from kviff_ros.core.readings import Array
from kviff_ros.io.tables.cells import Ambiguous, Unreadable, read_number
from kviff_ros.io.tables.dialect import Block, is_remark
from kviff_ros.io.tables.times import SERIAL, read_time, unit_digits

T = TypeVar("T")
Cells = Sequence[str]
_PLAIN = {mark: re.compile(rf"[-+0-9e{sign}]*") for mark, sign in (("", "."), ("point", "."), ("comma", ","))}
_FRACTION = re.compile(r"(.+\d:\d\d:\d\d)[.,]([0-9]{1,18})(\D.*|)")
_COMMENTS = ("# ", "//")
_BAD_START = 1000  # So many more bad rows than good ones, and the rest of the file is not waited for.
_FEW = 32  # Rows. So few are read as fast one by one as by columns.


@dataclass(frozen=True)
class Reader:
    """Reads one thing from a row of cells, or from each of many rows that are given as columns."""

    row: Callable[[list[str]], Any]
    rows: Callable[[Sequence[Cells]], Any]


def always(value: Any) -> Reader:
    """Stands in for a column that a table lacks."""
    return Reader(lambda cells: value, lambda columns: [value] * len(columns[0]))


def read_each(read: Callable[[str], T], cells: Cells) -> list[T]:
    """Names and readings repeat, so each distinct cell is read once."""
    meanings = {cell: read(cell) for cell in dict.fromkeys(cells)}
    return list(map(meanings.__getitem__, cells))


def read_numbers(cells: Cells, mark: str) -> Array:
    numbers = _plain_numbers(cells, mark)
    return np.array(read_each(lambda cell: read_number(cell, mark), cells)) if numbers is None else numbers


def read_times(cells: Cells, form: str, mark: str) -> Array:
    numbers = None if form == SERIAL else _plain_numbers(cells, mark)
    if numbers is not None:
        low, high = numbers.min(), numbers.max()
        digits = unit_digits(low, form)
        if digits == unit_digits(high, form) and max(-low, high) < 1e11 * 10**digits:
            if not digits:
                return numbers
            if all(map(str.isdigit, cells)):
                return np.array([int(cell) / 10**digits for cell in cells])
    whole = cache(lambda text: read_time(text, form, mark))

    def read(text: str) -> float:
        """A date is worked out once for all the fractions of its second."""
        if (parts := _FRACTION.fullmatch(text)) and (seconds := whole(parts[1] + parts[3])) >= 0:
            return float(f"{seconds:.0f}.{parts[2]}")
        return read_time(text, form, mark)

    return np.array(read_each(read, cells))


def _plain_numbers(cells: Cells, mark: str) -> Array | None:
    """None unless every cell is digits with at most a sign, an exponent and the decimal mark."""
    if not _PLAIN[mark].fullmatch("".join(cells)):
        return None
    try:
        return np.array(list(map(float, [cell.replace(",", ".") for cell in cells] if mark == "comma" else cells)))
    except ValueError:
        return None


class Rows:
    """The rows of a table of `width` columns under the cells of `heading`, which come in blocks."""

    def __init__(self, path: Path, blocks: Iterator[Block], width: int, heading: list[str]) -> None:
        self._path, self._blocks, self._width, self._heading = path, blocks, width, heading
        self._good, self._bad, self._first_problem = 0, 0, ""

    def each(self, parse: Callable[[list[str]], T], faults: Faults | None) -> Iterator[T]:
        """Parse each row. One that is Unreadable is left out and counted, unless many are or there is no tally."""
        for block in self._blocks:
            yield from self._carefully(block, parse, faults)
        self._sum_up(faults)

    def blocks(
        self, readers: Sequence[Reader], faults: Faults | None, parse: Callable[[list[str]], Any] | None = None
    ) -> Iterator[Sequence[Any]]:
        """The same, many rows at a time: a column for each reader. `parse` stands in for them in a damaged row.

        A clean block is read by columns. Any other is halved until the damage lies among few rows.
        """
        parse = parse or (lambda cells: [reader.row(cells) for reader in readers])

        def read(block: Block) -> Iterator[Sequence[Any]]:
            count = len(block.numbers)
            if count > _FEW and (columns := self._at_once(block, readers)) is not None:
                self._good += count
                yield columns
            elif count > _FEW:
                yield from read(block.part(slice(count // 2)))
                yield from read(block.part(slice(count // 2, None)))
            elif parsed := list(self._carefully(block, parse, faults)):
                yield list(zip(*parsed, strict=True))

        for block in self._blocks:
            yield from read(block)
        self._sum_up(faults)

    def _at_once(self, block: Block, readers: Sequence[Reader]) -> list[Any] | None:
        if (columns := block.columns(self._width)) is None:
            return None
        if self._heading and all(name in column for name, column in zip(self._heading, columns, strict=True)):
            return None
        starts = "\n" + "\n".join(columns[0])
        if not any("\n" + comment in starts for comment in _COMMENTS):
            with suppress(Unreadable, Ambiguous):
                return [reader.rows(columns) for reader in readers]
        return None

    def _carefully(self, block: Block, parse: Callable[[list[str]], T], faults: Faults | None) -> Iterator[T]:
        for number, cells in block.rows():
            try:
                if cells == self._heading or cells[0].startswith(_COMMENTS):  # Joined files repeat the header.
                    continue
                if any(cells[self._width :]):
                    raise Unreadable(f"the row has {len(cells)} cells, not {self._width}; is a decimal comma unquoted?")
                result = parse(cells + [""] * (self._width - len(cells)))
                self._good += 1
                yield result
            except Ambiguous as error:
                raise InputError(f"{self._path}, line {number}: {error}") from None
            except Unreadable as error:
                if sorted(cells) == sorted(self._heading):
                    problem = "the header comes again with its columns in another order; split the file here"
                    raise InputError(f"{self._path}, line {number}: {problem}") from None
                if is_remark(cells, first=not self._good + self._bad):
                    continue
                self._bad += 1
                self._first_problem = self._first_problem or f"{self._path}, line {number}: {error}"
                if faults is None or self._bad > self._good + _BAD_START:
                    raise InputError(self._first_problem) from None

    def _sum_up(self, faults: Faults | None) -> None:
        good, bad = self._good, self._bad
        if bad > max(3, good / 4) or (bad and not good):
            raise InputError(f"{self._first_problem} ({bad} of {good + bad} rows cannot be read)")
        if bad and faults is not None:
            faults.report("unreadable row", self._first_problem, bad)
