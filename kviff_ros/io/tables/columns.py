"""Whole columns of plain cells at once. Each function gives exactly what its twin for one cell does, or raises."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeVar

import numpy as np

from kviff_ros.core.readings import Array
from kviff_ros.io.tables.cells import read_number
from kviff_ros.io.tables.times import SERIAL, read_time, unit_digits

T = TypeVar("T")
Cells = Sequence[str]

_PLAIN = {mark: re.compile(rf"[-+0-9e{sign}]*") for mark, sign in (("", "."), ("point", "."), ("comma", ","))}
_FRACTION = re.compile(r"(.+\d:\d\d:\d\d)[.,]([0-9]{1,18})(\D.*|)")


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
