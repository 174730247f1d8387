"""How fast `kviff track` follows 1,000 tags that twelve sensors hear, from a CSV file to a CSV file, on one thread."""

import argparse
import contextlib
import io
import tempfile
import time
from pathlib import Path

import numpy as np
import results

from kviff_ros.cli.main import main as kviff
from kviff_ros.core.faults import Faults
from kviff_ros.io.formats.parameter_file import load_parameters, write_parameters
from kviff_ros.io.source import read_recording

SENSORS = np.array([(x, y) for x in (0, 7, 14, 21) for y in (0, 9, 18)], float)
SITE = {
    **{"sensors.ids": [f"b827eb4521{row:02x}" for row in range(len(SENSORS))], "sensors.scale": "db"},
    **{"sensors.x": SENSORS[:, 0], "sensors.y": SENSORS[:, 1], "sensors.noise": 4},
    **{"signal.amplitude": 1e-4, "signal.exponent": 2, "filter.device": "cpu", "filter.threads": 1},
}
KINDS = ("One a second, for all tags", "One for each row", "One for each row, rows shuffled")


def write_recording(path: Path, kind: str, tags: int, seconds: int) -> None:
    """Each tag walks at random and speaks once a second."""
    rng = np.random.default_rng(0)
    places = (rng.uniform(0, 18, (tags, 2)) + rng.normal(0, 0.4, (seconds, tags, 2)).cumsum(axis=0)).clip(0, 18)
    distances = np.linalg.norm(places[:, :, None] - SENSORS, axis=-1)
    levels = (-40 - 20 * np.log10(distances + 0.1) + rng.normal(0, 4, distances.shape)).round().ravel()
    second, tag, sensor = np.indices(distances.shape).reshape(3, -1)
    times = 1.7e9 + second + (kind != KINDS[0]) * (rng.random(tags)[tag] + rng.uniform(0, 0.003, len(tag)))
    order = rng.permutation(len(times)) if kind == KINDS[2] else times.argsort(kind="stable")
    rows = zip(*(column[order].tolist() for column in (times, sensor, levels, tag)), strict=True)
    lines = (f"{t:.6f},{SITE['sensors.ids'][s]},{level:.0f},aabbcc{name:06x}\n" for t, s, level, name in rows)
    path.write_text("time,sensor,value,tag\n" + "".join(lines))


def measure(folder: Path, kind: str, tags: int, seconds: int) -> tuple[float, float]:
    """Rows a second of the reader alone, and packets a second of the whole command."""
    readings, params = folder / "readings.csv", folder / "params.yaml"
    write_recording(readings, kind, tags, seconds)
    write_parameters(params, SITE)
    start = time.perf_counter()
    rows = sum(len(each.values) for each in read_recording(readings, load_parameters(params), Faults()))
    read = time.perf_counter()
    with contextlib.redirect_stderr(io.StringIO()) as said:
        status = kviff(["track", str(readings), "--params", str(params), "--out", str(folder / "tracks.csv")])
    if status:
        raise SystemExit(said.getvalue())
    return rows / (read - start), tags * seconds / (time.perf_counter() - read)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tags", type=int, default=1000)
    parser.add_argument("--seconds", type=int, default=30)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        measure(Path(folder), KINDS[0], 10, 2)  # Imports and caches.
        rates = {kind: measure(Path(folder), kind, arguments.tags, arguments.seconds) for kind in KINDS}
    rows = [(kind, f"{round(reader, -3):,.0f}", f"{round(whole, -1):,.0f}") for kind, (reader, whole) in rates.items()]
    heading = ("Stamps", "Reading and sorting, rows a second", "`kviff track`, tag updates a second")
    results.record("track_csv", results.table(heading, rows))


if __name__ == "__main__":
    main()
