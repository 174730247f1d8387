"""Reading a readings file from end to end."""

from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from contextlib import closing
from itertools import groupby
from operator import itemgetter
from pathlib import Path

import numpy as np

from kviff_ros.core.errors import InputError
from kviff_ros.core.faults import Faults
from kviff_ros.core.readings import Readings
from kviff_ros.io.delays import ClockJudge, Delays
from kviff_ros.io.formats.readings.positions import JUDGED, placed, sensor_places
from kviff_ros.io.formats.readings.restarts import Restarts
from kviff_ros.io.formats.readings.rows import ROLES, Samples, is_long, long_rows, wide_rows
from kviff_ros.io.formats.readings.stamps import readings_of, whole_stamps, without_lone_stamps
from kviff_ros.io.formats.readings.tags import TagColumn
from kviff_ros.io.sorting import Columns, Spool, gathered, in_order, part
from kviff_ros.io.tables.table import open_table
from kviff_ros.parameters.parameters import Parameters

Progress = Callable[[int, int], None]
"""Told how many items are done, and how many there are."""


def read_readings(
    path: Path,
    parameters: Parameters,
    faults: Faults,
    columns: str | None = None,
    progress: Progress | None = None,
    judge: ClockJudge | None = None,
) -> Generator[Readings, None, None]:
    """The readings in order of time, those of one stamp together. Runs that each start the clock again stay apart."""
    ids, delays, restarts = parameters.sensors.ids, Delays.of(parameters), Restarts()
    with closing(Spool()) as spool:
        with open_table(path, ROLES, "--columns", columns, ids) as table:
            places, tags = sensor_places(table, parameters, faults), TagColumn(table, parameters, faults)
            rows = long_rows(table, ids, places, faults) if is_long(table) else wide_rows(table, ids, faults)
            for block in tags.respelled(rows):
                block = block._replace(times=delays.removed(block.times, block.sensors))
                restarts.note(block)
                spool.append(block)
                if judge is not None:
                    judge.note(block.times, block.sensors)
        if not restarts.rows:
            cause = faults.messages.get("unreadable cell")
            raise InputError(f"{path} holds no readings" + (f"; {cause}" if cause else ""))
        ranks = {name: rank for rank, name in enumerate(ids or (() if is_long(table) else table.names))}
        tagged, found = tags.is_used(), Delays(judge.delays() if judge else {})
        stored = (
            block._replace(times=found.removed(block.times, block.sensors))
            for block in map(Samples._make, spool.blocks())
        )
        blocks = _sorted(path, stored, restarts.bounds(), ranks, tagged)
        blocks = _counted(blocks, restarts.rows, progress) if progress else blocks
        blocks = placed(table, places, blocks, faults) if places else blocks
        blocks = tags.named_only(blocks) if tagged else blocks
        for block in without_lone_stamps(path, blocks, faults):
            yield from readings_of(block, tagged)


def origin_of_readings(path: Path, parameters: Parameters, columns: str | None = None) -> tuple[float, ...]:
    """The middle of the first places in a file whose readings carry latitude and longitude; otherwise empty."""
    ids, faults = parameters.sensors.ids, Faults()
    with open_table(path, ROLES, "--columns", columns, ids) as table:
        places = sensor_places(table, parameters, faults)
        if places is not None and places.in_degrees:
            for block in long_rows(table, ids, places, faults):
                places.metres(block.numbers[:, 1:3])
                if places.site is not None:
                    return places.site.origin
    return ()


def _sorted(
    path: Path, blocks: Iterable[Samples], bounds: list[int], ranks: Mapping[str, int], tagged: bool
) -> Iterator[Samples]:
    def by_run() -> Iterator[tuple[int, Columns]]:
        done = 0
        for block in blocks:
            if not tagged:
                block = block._replace(tags=np.full(len(block.times), "", object))
            runs = np.searchsorted(bounds, done + np.arange(len(block.times)), "right")
            done += len(runs)
            yield from ((run, part(block, runs == run)) for run in np.unique(runs).tolist())

    for _, run in groupby(by_run(), itemgetter(0)):
        # Twice as many as are judged, since the last stamp of a block is held back.
        yield from whole_stamps(path, gathered(in_order(block for _, block in run), 2 * JUDGED), ranks, tagged)


def _counted(blocks: Iterable[Samples], total: int, progress: Progress) -> Iterator[Samples]:
    done = 0
    for block in blocks:
        yield block
        done += len(block.times)
        progress(done, total)
