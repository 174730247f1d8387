"""Tags: accuracy on real walks beside other methods, and speed, scaling and memory. All on one thread.

python benchmarks/tags.py speed
python benchmarks/tags.py accuracy|sizes DATA [--keep DIR]
"""

import argparse
import multiprocessing
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import results
from measure import side_by_side
from recordings_methods import Recording
from recordings_site import Site, walks_in
from tags_rivals import StoneSoupTags

from kviff_ros import Parameters, Readings, Tracker
from kviff_ros.evaluation.simple.tracks import Scans
from kviff_ros.evaluation.simple.tuning import tuned

WALKS = ("straight_02", "straight_05", "rectangular_with_rotation")
POWERS = (-8.0, 0.0, 8.0)  # dB
FILTERS = {
    "`kviff`": {},
    "`kviff`, flow off": {"filter.flow_steps": 0},
    "`pf`": {"filter.method": "pf"},
    "`enkf`": {"filter.method": "enkf"},
}
CPU = {"filter.device": "cpu", "targets.mode": "tagged"}
SIZES = (32, 64, 128, 512)
Walks = tuple[Scans, np.ndarray]  # (T, tags, m) levels, and the (T, tags, 2) truth


def together(recordings: list[Recording], parameters: Parameters, copies: int) -> Walks:
    """The walks at once, a packet of each to a step, each as several tags of every power."""
    labelled = [recording.labelled(parameters) for recording in recordings]
    period = parameters.motion.period
    steps = [
        np.round(np.diff(scans.times, prepend=scans.times[0]) / period).clip(1).cumsum().astype(int) - 1
        for scans, _ in labelled
    ]
    length = max(step[-1] for step in steps) + 1
    levels, truth = (np.full((length, len(labelled), width), np.nan) for width in (len(parameters.sensors.ids), 2))
    for k, (step, (scans, places)) in enumerate(zip(steps, labelled, strict=True)):
        levels[step, k], truth[step, k] = scans.levels, places
    layout = np.column_stack([parameters.sensors.x, parameters.sensors.y, parameters.sensors.z])
    levels = np.concatenate([levels + power for power in POWERS * copies], axis=1)
    return Scans(period * np.arange(length), levels, layout), np.tile(truth, (1, 3 * copies, 1))


def messages(scans: Scans, ids: tuple[str, ...]) -> Iterator[Readings]:
    names, sensors = np.arange(scans.levels.shape[1]).astype(str).astype(object), np.array(ids, object)
    for stamp, levels in zip(scans.times.tolist(), scans.levels, strict=True):
        tags, columns = np.nonzero(np.isfinite(levels))
        yield Readings(stamp, levels[tags, columns], tuple(sensors[columns]), tags=tuple(names[tags]))


def ours(parameters: Parameters) -> Callable[[Scans], np.ndarray]:
    def track(scans: Scans) -> np.ndarray:
        tracker, places = Tracker(parameters), np.full((*scans.levels.shape[:2], 2), np.nan)
        for step, readings in enumerate(messages(scans, parameters.sensors.ids)):
            for estimate in tracker.feed(readings) + tracker.flush():
                places[step, np.array(estimate.table.names, int)] = estimate.table.positions
        return places

    return track


def errors(method: Callable[[Scans], np.ndarray], walks: Walks) -> np.ndarray:
    found = np.linalg.norm(method(walks[0]) - walks[1], axis=2)
    return found[np.isfinite(found)]


def microseconds(method: Callable[[Scans], np.ndarray], scans: Scans, tags: int, steps: int) -> float:
    """Per tag and update, for the start of the walks repeated as so many tags."""
    levels = scans.levels[:steps, np.arange(tags) % scans.levels.shape[1]]
    started = time.perf_counter()
    method(Scans(scans.times[:steps], levels, scans.sensors))
    return 1e6 * (time.perf_counter() - started) / tags / steps


def accuracy(site: Site) -> None:
    calibration = site.recording("calibration")
    parameters = Parameters(site.calibrated("calibration", calibration, calibration.truth) | CPU)
    scored = [site.recording(name) for name in WALKS]
    walks, tuning = together(scored, parameters, 1), together(walks_in(calibration), parameters, 1)
    first = Scans(tuning[0].times, tuning[0].levels[:, :4], tuning[0].sensors), tuning[1][:, :4]
    ukf = min(
        (StoneSoupTags(parameters, widening) for widening in (1.0, 1.5, 2.2)), key=lambda one: errors(one, first).mean()
    )
    many = parameters.updated({"filter.particles": 128})
    methods = {"`kviff`, as nine tags are run": (ours(parameters), 9)}
    methods |= {f"{name}, as 1,000 are": (ours(many.updated(changes)), 1000) for name, changes in FILTERS.items()}
    methods["Stone Soup's UKF per tag"] = ukf, 9
    methods |= {
        name: (one.track, 1000) for name, one in tuned(*calibration.labelled(parameters), any_power=True).items()
    }
    rows = []
    for name, (method, tags) in methods.items():
        found = errors(method, together(scored, parameters, 4) if "1,000" in name else walks)
        rows.append(
            [name, f"{np.median(found):.2f}", f"{found.mean():.2f}", f"{microseconds(method, walks[0], tags, 40):,.1f}"]
        )
    results.record(
        "tags_accuracy", results.table(["Method", "Median error, m", "Mean, m", "µs a tag and update"], rows)
    )


def sizes(site: Site) -> None:
    calibration, survey = site.recording("calibration"), site.recording("survey", "stops.csv")
    surveyed = Parameters(site.calibrated("survey", survey, survey.truth) | site.floor | CPU)
    tuning = together(walks_in(calibration), surveyed, 2)
    rows = [
        [
            name,
            *(
                f"{errors(ours(surveyed.updated({**changes, 'filter.particles': n})), tuning).mean():.2f}"
                for n in SIZES
            ),
        ]
        for name, changes in FILTERS.items()
    ]
    results.record("tags_sizes", results.table(["Mean error, m", *(f"{n} particles" for n in SIZES)], rows))


def hall(tags: int, side: int = 0) -> tuple[Tracker, Iterator[Readings]]:
    """Tags that walk among 12 sensors, or among side × side of which the nearest 12 hear each. There is a gain map."""
    random, (rows, columns) = np.random.default_rng(0), (side, side) if side else (3, 4)
    layout = 6.0 * np.column_stack(np.divmod(np.arange(rows * columns), rows))
    ids, names = (
        np.array([f"s{k}" for k in range(len(layout))], object),
        tuple(f"t{k}" for k in range(tags) for _ in range(12)),
    )
    values = {"sensors.ids": ids, "sensors.x": layout[:, 0], "sensors.y": layout[:, 1], "sensors.scale": "db"}
    values |= {"sensors.noise": 5, "sensors.fading": [0.3, 1], "signal.amplitude": 1e-5, "signal.exponent": 2}
    values |= {"targets.height": 1.5, "motion.model": "constant_velocity", "motion.noise": 0.3, "motion.damping": 0.2}
    values |= {"map.origin": [0, 0], "map.spacing": layout.max() / 49, "map.shape": [50, 50], "filter.device": "cpu"}
    tracker = Tracker(Parameters(values | {"motion.period": 1, "map.gain_db": np.zeros(2500 * len(layout))}))

    def readings() -> Iterator[Readings]:
        centres, phases = random.uniform(3, layout.max(axis=0) - 3, (tags, 2)), random.uniform(0, 7, (tags, 1))
        for step in range(1, 1000):
            places = centres + 3 * np.sin(phases + step / 6 + [0, np.pi / 2])
            distances = np.sqrt(np.square(places[:, None] - layout).sum(axis=2) + 1.5**2)
            nearest = np.sort(distances.argpartition(11, axis=1)[:, :12])
            levels = random.normal(-50 - 20 * np.log10(np.take_along_axis(distances, nearest, 1) + 0.1), 5)
            yield Readings(float(step), levels.ravel(), tuple(ids[nearest].ravel()), tags=names)

    return tracker, readings()


def stepper(tags: int, side: int = 0, steps: int = 16) -> Callable[[], None]:
    """The readings are made ahead, and the tags are born before the clock runs."""
    tracker, stream = hall(tags, side)
    ready = iter([next(stream) for _ in range(steps + 3)])

    def step() -> None:
        assert sum(len(estimate.targets) for estimate in tracker.feed(next(ready))) == tags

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


def speed() -> None:
    loads = {"100": (100, 0), "1,000": (1000, 0), "10,000": (10_000, 0), "400": (1000, 20)}
    seconds = side_by_side({name: stepper(*size) for name, size in loads.items()}, 15)
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        (_, many), (_, most), passers = pool.starmap(peak, [(10_000, 0, 6), (100_000, 0, 4), (10, 1000, 800)], 1)
    rows = [
        ["1,000 tags, 12 sensors", f"{1000 / seconds['1,000']:,.0f} tag updates a second"],
        ["1,000 tags against 100", f"{seconds['1,000'] / seconds['100']:.1f} × the time"],
        ["10,000 tags against 1,000", f"{seconds['10,000'] / seconds['1,000']:.1f} × the time"],
        ["400 sensors, of which 12 hear a tag, against 12", f"{seconds['400'] / seconds['1,000']:.2f} × the time"],
        ["Peak memory of the process with 10,000 and 100,000 tags", f"{many:,.0f} MB and {most:,.0f} MB"],
        ["The same after 400,000 and 800,000 addresses heard once", f"{passers[0]:,.0f} MB and {passers[1]:,.0f} MB"],
    ]
    results.record("tags_speed", results.table(["Measure", "Result"], rows))


def main() -> None:
    parser = argparse.ArgumentParser(description="The figures of docs/tags.md.")
    parser.add_argument("part", choices=("speed", "accuracy", "sizes"))
    parser.add_argument("data", type=Path, nargs="?", help="the folder that holds ble/")
    parser.add_argument("--keep", type=Path, help="a folder in which calibrations are kept and found again")
    arguments = parser.parse_args()
    if arguments.part == "speed":
        speed()
    elif arguments.data is None:
        parser.error(f"{arguments.part} needs the folder of the recordings")
    else:
        with tempfile.TemporaryDirectory() as scratch:
            (accuracy if arguments.part == "accuracy" else sizes)(
                Site(arguments.data / "ble", arguments.keep or Path(scratch))
            )


if __name__ == "__main__":
    main()
