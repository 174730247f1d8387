"""A recording, whether a CSV file or a bag, as a stream of readings."""

from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from contextlib import closing
from itertools import chain, groupby, pairwise
from operator import itemgetter
from pathlib import Path

import numpy as np

from kviff_ros.core.errors import InputError
from kviff_ros.core.faults import Faults
from kviff_ros.core.readings import Readings
from kviff_ros.io.clocks import ClockCheck, Delays
from kviff_ros.io.formats.ordering import Restarts, readings_of, whole_stamps, without_lone_stamps
from kviff_ros.io.formats.readings import (
    JUDGED,
    ROLES,
    Samples,
    TagColumn,
    is_long,
    long_rows,
    placed,
    sensor_places,
    wide_rows,
)
from kviff_ros.io.sorting import Columns, Spool, gathered, in_order, part
from kviff_ros.io.tables.table import Table, open_table
from kviff_ros.io.tables.times import in_repeated_hour
from kviff_ros.parameters.parameters import Parameters

_REPEATED_HOUR = (
    "has times without a zone in the hour that is repeated when summer time ends. If they are local, both passes of "
    "that hour are merged; log in UTC, or with an offset"
)
Progress = Callable[[int, int], None]
"""Told how many items are done, and how many there are."""


def read_recording(
    path: Path | str,
    parameters: Parameters,
    faults: Faults,
    columns: str | None = None,
    progress: Progress | None = None,
    judge: ClockCheck | None = None,
) -> Generator[Readings, None, None]:
    """Stream the readings of a CSV file, or of a bag's folder, .mcap or .db3 file.

    A CSV file's come in order of time, those of one stamp together. Runs that each start the clock again stay apart.

    Args:
        parameters: Give the layout, `sensors.delay`, `site.origin` and, for a bag, the topics and the frame.
        faults: Counts what is left out.
        columns: A CSV file's columns in order, with commas between, in place of a header.
        judge: Looks for clocks that are off in a CSV file. A bag's are corrected from the times of recording.

    Raises:
        InputError: While iterating. For a CSV file that is before the first readings, limits aside.
    """
    path = Path(path)
    if _is_bag(path):
        if columns:
            raise InputError(
                f"{path} is a bag, and --columns is for CSV files; the topics.* parameters choose its topics"
            )
        from kviff_ros.io.bag import read_bag  # Importing rosbags takes longer than reading most CSV files.

        yield from read_bag(path.parent if path.name == "metadata.yaml" else path, parameters, faults, progress)
        return
    ids, delays, restarts = parameters.sensors.ids, Delays.of(parameters), Restarts()
    with closing(Spool()) as spool:
        with open_table(path, ROLES, "--columns", columns, ids) as table:
            places, tags = sensor_places(table, parameters, faults), TagColumn(table, parameters, faults)
            rows = long_rows(table, ids, places, faults) if is_long(table) else wide_rows(table, ids, faults)
            for block in tags.respelled(_without_cut_row(table, rows, faults)):
                if table.lacks_zone and (twice := int(in_repeated_hour(block.times).sum())):
                    faults.report("repeated hour", f"{path} {_REPEATED_HOUR}", twice)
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


def site_origin(path: Path | str, parameters: Parameters, columns: str | None = None) -> tuple[float, ...]:
    """`site.origin`, or else one among the readings if they carry latitude and longitude. Empty if nothing does.

    Put it in the parameters before the recording and the truth are read. A pipe is not looked into.
    """
    path = Path(path)
    if parameters.site.origin or parameters.sensors.x or _is_bag(path) or not path.is_file():
        return parameters.site.origin
    ids, faults = parameters.sensors.ids, Faults()
    with open_table(path, ROLES, "--columns", columns, ids) as table:
        places = sensor_places(table, parameters, faults)
        if places is not None and places.in_degrees:
            for block in long_rows(table, ids, places, faults):
                places.metres(block.numbers[:, 1:3])
                if places.site is not None:
                    return places.site.origin
    return ()


def _is_bag(path: Path) -> bool:
    return path.is_dir() or path.name == "metadata.yaml" or (path.suffix in (".mcap", ".db3") and path.exists())


def _without_cut_row(table: Table, blocks: Iterable[Samples], faults: Faults) -> Iterator[Samples]:
    """A power cut may leave -7 of -72. Such a last value has no line end, and is far louder than any before it."""
    last_column = is_long(table) and table.column("value").index == len(table.names) - 1
    loudest = -np.inf
    for block, following in pairwise(chain(blocks, [None])):
        assert block is not None
        values = block.numbers[:, 0]
        loudest = np.fmax.reduce(values if following else values[:-1], initial=loudest)
        if not following and last_column and -np.inf < loudest / 3 < values[-1] <= 0 and _ends_in_a_line(table.path):
            faults.report("cut row", f"{table.path} ends in the middle of a row, at {values[-1]:g}; left out")
            block = Samples(*part(block, slice(-1)))
        yield block


def _ends_in_a_line(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - 65_536, 0))
        return not file.read().rstrip(b"\0\x1a").endswith((b"\n", b"\r"))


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
