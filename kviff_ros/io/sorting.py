"""Rows kept and sorted on disk as columns, in a fixed amount of memory however many there are (merge sort)."""

import pickle
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

Columns = Sequence[NDArray[Any]]
"""Arrays with an element for each row. The first is the key to sort by."""

_RUN = 8192  # Rows that are sorted in memory at once.
_PAGE = 512  # Rows of each run that a merge holds. With _WAYS, a merge then needs as much memory as a run.
_WAYS = 16


class Spool:
    """Blocks of rows in a temporary file, which has no name and so is gone even if the process is killed."""

    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        self.end = 0

    def close(self) -> None:
        self._file.close()

    def append(self, block: Columns) -> None:
        data = pickle.dumps(list(block), pickle.HIGHEST_PROTOCOL)
        rest = memoryview(len(data).to_bytes(8, "little") + data)
        try:
            self._file.seek(self.end)
            while rest:
                rest = rest[self._file.write(rest) :]
        except OSError as error:
            raise OSError(f"cannot sort in the temporary folder, which TMPDIR names: {error.strerror}") from None
        self.end += 8 + len(data)

    def blocks(self, start: int = 0, end: int | None = None) -> Iterator[Columns]:
        """The blocks that were appended between two values of `end`."""
        while start < (self.end if end is None else end):
            self._file.seek(start)
            size = int.from_bytes(self._file.read(8), "little")
            start += 8 + size
            yield pickle.loads(self._file.read(size))


def joined(blocks: Sequence[Columns]) -> Columns:
    return blocks[0] if len(blocks) == 1 else [np.concatenate(parts) for parts in zip(*blocks, strict=True)]


def part(block: Columns, rows: Any) -> Columns:
    return [column[rows] for column in block]


def gathered(blocks: Iterable[Columns], least: int) -> Iterator[Columns]:
    """The same rows in blocks of at least so many, but for the last. None is empty."""
    waiting, rows = [], 0
    for block in blocks:
        waiting.append(block)
        rows += len(block[0])
        if rows >= least:
            yield joined(waiting)
            waiting, rows = [], 0
    if rows:
        yield joined(waiting)


def in_order(blocks: Iterable[Columns]) -> Iterator[Columns]:
    """The rows by rising key, those of one key in the order given."""
    spool = Spool()
    try:
        bounds = _write_runs((_sorted(block) for block in gathered(blocks, _RUN)), spool)
        while len(bounds) - 1 > _WAYS:
            with closing(spool) as source:
                spool = Spool()
                merges = (_merged(source, bounds[i : i + _WAYS + 1]) for i in range(0, len(bounds) - 1, _WAYS))
                bounds = _write_runs((block for merge in merges for block in gathered(merge, _PAGE)), spool)
        yield from _merged(spool, bounds)
    finally:
        spool.close()


def _sorted(block: Columns) -> Columns:
    return part(block, np.argsort(block[0], kind="stable"))


def _write_runs(blocks: Iterable[Columns], spool: Spool) -> list[int]:
    """Write sorted blocks, and return where the runs start and the last ends. Rows in order make a single run."""
    starts, last = [], None
    for block in blocks:
        if last is None or block[0][0] < last:
            starts.append(spool.end)
        for first in range(0, len(block[0]), _PAGE):
            spool.append(part(block, slice(first, first + _PAGE)))
        last = block[0][-1]
    return [*starts, spool.end]


def _merged(spool: Spool, bounds: Sequence[int]) -> Iterator[Columns]:
    runs = [spool.blocks(start, end) for start, end in pairwise(bounds)]
    pages = {run: next(run) for run in runs}
    while pages:
        # No row that is still on disk comes before the end of the page that ends first.
        first = min(pages, key=lambda run: pages[run][0][-1])
        limit, taken, before = pages[first][0][-1], [], True
        for run, page in pages.items():
            cut = np.searchsorted(page[0], limit, "right" if before else "left")
            before &= run is not first
            if cut:
                taken.append(part(page, slice(cut)))
                pages[run] = part(page, slice(cut, None))
        if (following := next(first, None)) is None:
            del pages[first]
        else:
            pages[first] = following
        yield _sorted(joined(taken)) if len(taken) > 1 else taken[0]
