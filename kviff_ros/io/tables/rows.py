"""One pass over a table's rows, which leaves out and counts those that cannot be read."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

from kviff_ros.core.errors import InputError
from kviff_ros.core.faults import Faults
from kviff_ros.io.tables.cells import Ambiguous, Unreadable
from kviff_ros.io.tables.columns import Reader
from kviff_ros.io.tables.dialect import Row, is_remark

T = TypeVar("T")
_COMMENTS = ("# ", "//")
_BAD_START = 1000  # So many more bad rows than good ones, and the rest of the file is not waited for.
_FEW = 32  # Rows. So few are read as fast one by one as by columns.


class Rows:
    """The rows of a table of `width` columns under the cells of `heading`, which come in blocks."""

    def __init__(self, path: Path, blocks: Iterator[list[Row]], width: int, heading: list[str]) -> None:
        self._path, self._blocks, self._width, self._heading = path, blocks, width, heading
        self._good, self._bad, self._first_problem = 0, 0, ""

    def each(self, parse: Callable[[list[str]], T], faults: Faults | None) -> Iterator[T]:
        for block in self._blocks:
            yield from self._carefully(block, parse, faults)
        self._sum_up(faults)

    def blocks(
        self, readers: Sequence[Reader], parse: Callable[[list[str]], Any], faults: Faults | None
    ) -> Iterator[Sequence[Any]]:
        """Read a clean block by columns. Any other is halved until the damage lies among few rows."""

        def read(block: list[Row]) -> Iterator[Sequence[Any]]:
            if len(block) > _FEW and (columns := self._at_once(block, readers)) is not None:
                self._good += len(block)
                yield columns
            elif len(block) > _FEW:
                yield from read(block[: len(block) // 2])
                yield from read(block[len(block) // 2 :])
            elif parsed := list(self._carefully(block, parse, faults)):
                yield list(zip(*parsed, strict=True))

        for block in self._blocks:
            yield from read(block)
        self._sum_up(faults)

    def _at_once(self, block: list[Row], readers: Sequence[Reader]) -> list[Any] | None:
        rows = [cells for _, cells in block]
        if set(map(len, rows)) == {self._width} and self._heading not in rows:
            columns = list(zip(*rows, strict=True))
            if not any(cell.startswith(_COMMENTS) for cell in set(columns[0])):
                with suppress(Unreadable, Ambiguous):
                    return [reader.rows(columns) for reader in readers]
        return None

    def _carefully(self, rows: Iterable[Row], parse: Callable[[list[str]], T], faults: Faults | None) -> Iterator[T]:
        for number, cells in rows:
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
