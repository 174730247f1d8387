"""A recording of either kind."""

from collections.abc import Generator
from pathlib import Path

from kviff_ros.core.errors import InputError
from kviff_ros.core.faults import Faults
from kviff_ros.core.readings import Readings
from kviff_ros.io.delays import ClockJudge
from kviff_ros.io.formats.readings.file import Progress, origin_of_readings, read_readings
from kviff_ros.parameters.parameters import Parameters


def read_recording(
    path: Path | str,
    parameters: Parameters,
    faults: Faults,
    columns: str | None = None,
    progress: Progress | None = None,
    judge: ClockJudge | None = None,
) -> Generator[Readings, None, None]:
    """Stream the readings of a CSV file, or of a bag's folder, .mcap or .db3 file.

    Args:
        parameters: Give the layout, `sensors.delay`, `site.origin` and, for a bag, the topics and the frame.
        faults: Counts what is left out.
        columns: A CSV file's columns in order, with commas between, in place of a header.
        judge: Looks for clocks that are off in a CSV file. A bag's are corrected from the times of recording.

    Raises:
        InputError: While iterating. For a CSV file that is before the first readings, limits aside.
    """
    path = Path(path)
    if not _is_bag(path):
        return read_readings(path, parameters, faults, columns, progress, judge)
    if columns:
        raise InputError(f"{path} is a bag, and --columns is for CSV files; the topics.* parameters choose its topics")
    from kviff_ros.io.bag import read_bag  # Importing rosbags takes longer than reading most CSV files.

    return read_bag(path.parent if path.name == "metadata.yaml" else path, parameters, faults, progress)


def site_origin(path: Path | str, parameters: Parameters, columns: str | None = None) -> tuple[float, ...]:
    """`site.origin`, or else one among the readings if they carry latitude and longitude. Empty if nothing does.

    Put it in the parameters before the recording and the truth are read. A pipe is not looked into.
    """
    path = Path(path)
    if parameters.site.origin or parameters.sensors.x or _is_bag(path) or not path.is_file():
        return parameters.site.origin
    return origin_of_readings(path, parameters, columns)


def _is_bag(path: Path) -> bool:
    return path.is_dir() or path.name == "metadata.yaml" or (path.suffix in (".mcap", ".db3") and path.exists())
