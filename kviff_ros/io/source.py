"""A recording of either kind."""

from collections.abc import Generator
from pathlib import Path

from kviff_ros.core.errors import InputError
from kviff_ros.core.faults import Faults
from kviff_ros.core.readings import Readings
from kviff_ros.io.formats.ordering import Progress
from kviff_ros.io.formats.readings import read_readings
from kviff_ros.parameters.parameters import Parameters


def read_recording(
    path: Path | str,
    parameters: Parameters,
    faults: Faults,
    columns: str | None = None,
    progress: Progress | None = None,
) -> Generator[Readings, None, None]:
    """Stream the readings of a CSV file, or of a bag's folder, .mcap or .db3 file.

    Args:
        parameters: Give the layout and, for a bag, the topics and the frame.
        faults: Counts what is left out.
        columns: A CSV file's columns in order, with commas between, in place of a header.

    Raises:
        InputError: While iterating. For a CSV file that is before the first readings, limits aside.
    """
    path = Path(path)
    if path.name == "metadata.yaml":
        path = path.parent
    if not path.is_dir() and not (path.suffix in (".mcap", ".db3") and path.exists()):
        return read_readings(path, parameters, faults, columns, progress)
    if columns:
        raise InputError(f"{path} is a bag, and --columns is for CSV files; the topics.* parameters choose its topics")
    from kviff_ros.io.bag import read_bag  # Importing rosbags takes longer than reading most CSV files.

    return read_bag(path, parameters, faults, progress)
