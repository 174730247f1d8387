"""Tags: accuracy on real walks beside other filters, and speed, scaling and memory. All on one thread.

python benchmarks/tags.py speed
python benchmarks/tags.py accuracy DATA
"""

import argparse
import multiprocessing
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
import results
from league_data import WALKS, calibrated, scans_of, true_places
from measure import side_by_side

from kviff_ros import Parameters, Readings, Tracker, load_parameters
from kviff_ros.accel import dispatch
from kviff_ros.tracking.tagged import ensembles

POWERS = (-8.0, 0.0, 8.0)  # dB
PERIOD = 0.5  # Seconds between the scans of a walk.
CROWD = 112  # Copies of the nine tags, which make about a thousand.
FILTERS = {
    "`kviff`": {},
    "`kviff`, flow off": {"filter.flow_steps": 0},
    "`pf`": {"filter.method": "pf"},
    "`enkf`": {"filter.method": "enkf"},
}
Method = Callable[[np.ndarray], np.ndarray]  # from (T, tags, m) levels to (T, tags, 2) places


def together(walks: list[Path], ids: list[str], powers: tuple[float, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The (T, tags, m) levels and (T, tags, 2) truth of the walks played at once, each as a tag of every power."""
    scans = [scans_of(walk, ids, PERIOD) for walk in walks]
    length = max(len(stamps) for stamps, _ in scans)
    levels = np.full((length, len(walks), len(ids)), np.nan)
    truth = np.full((length, len(walks), 2), np.nan)
    for tag, (walk, (stamps, heard)) in enumerate(zip(walks, scans, strict=True)):
        levels[: len(stamps), tag] = heard
        truth[: len(stamps), tag] = true_places(walk, stamps)
    return np.concatenate([levels + power for power in powers], axis=1), np.tile(truth, (1, len(powers), 1))


def ours(parameters: Parameters, levels: np.ndarray) -> np.ndarray:
    tracker = Tracker(parameters)
    places = np.full((*levels.shape[:2], 2), np.nan)
    names = np.arange(levels.shape[1]).astype(str).astype(object)
    ids = np.array(parameters["sensors.ids"], object)
    for step, scan in enumerate(levels):
        tags, sensors = np.nonzero(np.isfinite(scan))
        readings = Readings(step * PERIOD, scan[tags, sensors], tuple(ids[sensors]), tags=tuple(names[tags]))
        for estimate in tracker.feed(readings) + tracker.flush():
            for target in estimate.targets:
                places[step, int(target.name)] = target.position
    return places


def scored(method: Method, levels: np.ndarray, truth: np.ndarray) -> tuple[float, float, float]:
    """The median and the mean error, and the microseconds for each tag and update."""
    started = time.perf_counter()
    places = method(levels)
    seconds = time.perf_counter() - started
    errors = np.linalg.norm(places - truth, axis=2)
    return np.nanmedian(errors), np.nanmean(errors), 1e6 * seconds / np.isfinite(errors).sum()


def accuracy(folder: Path) -> None:
    from tags_rivals import StoneSoupTags

    with tempfile.TemporaryDirectory() as scratch:
        file = calibrated(folder, "Walks", Path(scratch))
        parameters = load_parameters(file, {"filter.device": "cpu", "targets.mode": "tagged"})
    ids = list(parameters["sensors.ids"])
    walks = [folder / name for name in WALKS]
    nine = together(walks, ids, POWERS)
    crowd = together(walks, ids, POWERS * CROWD)
    # Like the simple methods in the league, the rival gets its best setting on the scored walks themselves.
    rivals = [scored(StoneSoupTags(parameters, PERIOD, widening), *nine) for widening in (1.0, 1.5, 2.2)]
    figures = {"`kviff`, nine tags": scored(partial(ours, parameters), *nine)}
    for name, changes in FILTERS.items():
        figures[f"{name}, {9 * CROWD:,} tags"] = scored(partial(ours, parameters.updated(changes)), *crowd)
    figures["Stone Soup's UKF per tag"] = min(rivals, key=lambda rival: rival[1])
    rows = [[name, f"{median:.2f}", f"{mean:.2f}", f"{cost:,.0f}"] for name, (median, mean, cost) in figures.items()]
    heading = "Method", "Median error, m", "Mean, m", "µs a tag and update"
    results.record("tags_accuracy", results.table(heading, rows))


def hall(tags: int, side: int = 0, floors: int = 0) -> tuple[Tracker, Iterator[Readings]]:
    """Tags that walk among 12 sensors, or among side × side, and are heard by the nearest 12.

    There is a gain map, unless `floors` is given. Each floor then has those sensors and its share of the tags.
    """
    random = np.random.default_rng(0)
    rows, columns = (side, side) if side else (3, 4)
    layout = 6.0 * np.column_stack(np.divmod(np.arange(rows * columns), rows))
    storeys = max(floors, 1)
    ids = np.array([f"s{k}" for k in range(storeys * len(layout))], object)
    names = tuple(f"t{k}" for k in range(tags) for _ in range(12))
    values = {
        "filter.device": "cpu",
        "motion.model": "constant_velocity",
        "motion.noise": 0.3,
        "motion.damping": 0.2,
        "motion.period": 1,
        "signal.amplitude": 1e-5,
        "signal.exponent": 2,
        "sensors.ids": ids,
        "sensors.x": np.tile(layout[:, 0], storeys),
        "sensors.y": np.tile(layout[:, 1], storeys),
        "sensors.scale": "db",
        "sensors.noise": 5,
        "sensors.fading": [0.3, 1],
        "targets.height": 1.5,
    }
    if floors:
        values["sensors.floor"] = [str(floor) for floor in range(floors) for _ in layout]
    else:
        values |= {"map.origin": [0, 0], "map.spacing": layout.max() / 49, "map.shape": [50, 50]}
        values["map.gain_db"] = np.zeros(2500 * len(layout))

    def readings() -> Iterator[Readings]:
        centres = random.uniform(3, layout.max(axis=0) - 3, (tags, 2))
        phases = random.uniform(0, 7, (tags, 1))
        first_sensors = np.arange(tags)[:, None] % storeys * len(layout)
        for step in range(1, 1000):
            places = centres + 3 * np.sin(phases + step / 6 + [0, np.pi / 2])
            distances = np.sqrt(np.square(places[:, None] - layout).sum(axis=2) + 1.5**2)
            nearest = np.sort(distances.argpartition(11, axis=1)[:, :12])
            levels = random.normal(-50 - 20 * np.log10(np.take_along_axis(distances, nearest, 1) + 0.1), 5)
            yield Readings(float(step), levels.ravel(), tuple(ids[first_sensors + nearest].ravel()), tags=names)

    return Tracker(Parameters(values)), readings()


def stepper(tags: int, side: int = 0, floors: int = 0, steps: int = 16) -> Callable[[], None]:
    """The readings are made ahead, and the tags are born before the clock runs."""
    tracker, stream = hall(tags, side, floors)
    ready = iter([next(stream) for _ in range(steps + 3)])

    def step() -> None:
        assert sum(len(estimate.targets) for estimate in tracker.feed(next(ready)) + tracker.flush()) == tags

    for _ in range(3):
        step()
    return step


def peak(tags: int, passing: int, steps: int) -> list[float]:
    """The process's most megabytes after half of the steps and after all, with `passing` new addresses in each."""
    (tracker, stream), peaks = hall(tags), []
    for step, readings in zip(range(1, steps + 1), stream, strict=False):
        tracker.feed(readings)
        if passing:
            names = tuple(f"{step}:{k}" for k in range(passing))
            tracker.feed(Readings(readings.time, np.full(passing, -80.0), ("s0",) * passing, tags=names))
        if step in (steps // 2, steps):
            # getrusage would give the parent's peak, which a child inherits.
            peaks.append(int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1024)
    return peaks


def launches(tags: int, gigabytes: int = 8) -> int:
    """The operators that compute in one update, in the batches that a GPU with this much memory would get."""
    sys.path.append(str(Path(__file__).parents[1] / "test"))
    from operator_counts import counted

    with patch.object(ensembles, "_CPU_BATCH", ensembles.gpu_batch(gigabytes << 30)):
        step = stepper(tags, steps=1)
    with patch.object(dispatch, "UNAVAILABLE", "switched off to count"), counted() as counts:
        step()
    return counts.operators - counts.views


def speed() -> None:
    loads = {"100": (100,), "1,000": (1000,), "10,000": (10_000,), "400": (1000, 20)}
    loads |= {"one floor": (1000, 0, 1), "five floors": (1000, 0, 5)}
    seconds = side_by_side({name: stepper(*size) for name, size in loads.items()}, 15)
    # By itself, as in a home: between larger loads it would find the caches cold.
    seconds |= side_by_side({"5": stepper(5, steps=101)}, 100)
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        (_, many), (_, most), passers = pool.starmap(peak, [(10_000, 0, 6), (100_000, 0, 4), (10, 1000, 800)], 1)
    rows = [
        ["1,000 tags, 12 sensors", f"{1000 / seconds['1,000']:,.0f} tag updates a second"],
        ["An update of five tags", f"{1e3 * seconds['5']:.1f} ms, 1/{seconds['1,000'] / seconds['5']:.0f} of 1,000's"],
        ["1,000 tags against 100", f"{seconds['1,000'] / seconds['100']:.1f} × the time"],
        ["10,000 tags against 1,000", f"{seconds['10,000'] / seconds['1,000']:.1f} × the time"],
        ["400 sensors, of which 12 hear a tag, against 12", f"{seconds['400'] / seconds['1,000']:.2f} × the time"],
        ["1,000 tags on five floors against one", f"{seconds['five floors'] / seconds['one floor']:.2f} × the time"],
        ["Launches for 100,000 tags on a GPU of 8 GB, counted on the CPU", f"{launches(100_000):,}"],
        ["Peak memory of the process with 10,000 and 100,000 tags", f"{many:,.0f} MB and {most:,.0f} MB"],
        ["The same after 400,000 and 800,000 addresses heard once", f"{passers[0]:,.0f} MB and {passers[1]:,.0f} MB"],
    ]
    results.record("tags_speed", results.table(["Measure", "Result"], rows))


def main() -> None:
    parser = argparse.ArgumentParser(description="The figures of docs/tags.md.")
    parser.add_argument("part", choices=("speed", "accuracy"))
    parser.add_argument("data", type=Path, nargs="?", help="the folder that holds ble/")
    arguments = parser.parse_args()
    if arguments.part == "speed":
        speed()
    elif arguments.data is None:
        parser.error(f"{arguments.part} needs the folder of the recordings")
    else:
        accuracy(arguments.data / "ble")


if __name__ == "__main__":
    main()
