"""Days in a home of 12 × 9 m: five tags that mostly rest, eight receivers that never change, and passers-by.

Each receiver reports in a rhythm of its own. A longer run of the same seed starts with the shorter one.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from itertools import count, takewhile
from typing import Any

import numpy as np

from kviff_ros.core.readings import Array, Readings
from kviff_ros.core.truth import Path
from kviff_ros.parameters.parameters import Parameters
from kviff_ros.scenarios.building import POWER_STD, Building, Radio, Walk
from kviff_ros.scenarios.scenario import Run, Scenario

HOUR = 3600
ROOM_NAMES = ("living", "dining", "kitchen", "bedroom", "bathroom", "study", "hall")
SENSORS = np.column_stack(
    [
        (0.5, 6.5, 11.5, 0.5, 5.0, 11.5, 2.5, 9.5),
        (0.5, 0.4, 1.0, 8.0, 8.6, 8.5, 4.0, 5.0),
        (0.4, 1.8, 1.2, 0.6, 2.0, 0.8, 2.2, 0.4),
    ]
)
HOME = Building(12.0, 9.0, 4.0, (3.75, 5.25), SENSORS, (*ROOM_NAMES, "stairs"), limit=-88.0)
MEAN_RESTS = {"phone": 1 * HOUR, "watch": 2 * HOUR, "keys": 4 * HOUR, "wallet": 8 * HOUR, "remote": 24 * HOUR}
OUTINGS = 0.2  # The share of a tag's trips that leave the house.
PASSERS_BY = 6  # an hour
_WAY_OUT = np.array([(-300.0, -3.0), (-2.0, -3.0), (-2.0, 4.5)])  # From far along the street to the front door.
_TRUTH_ROWS = 50_000  # The truth of a long run is sampled more thinly. It holds every corner, and so stays exact.


def draw(random: np.random.Generator, steps: int, walk: float = 300.0, carried: bool = True) -> Run:
    """A run of `steps` seconds. The phone is taken from room to room for the first `walk` of them.

    Unless `carried`, no tag moves after that. The truth leaves out the passers-by.
    """
    radio = Radio(HOME, random)
    powers = random.normal(0, POWER_STD, len(MEAN_RESTS))
    periods = random.uniform(4, 10, len(SENSORS))
    seed, *tag_seeds = random.integers(2**63, size=1 + len(MEAN_RESTS)).tolist()
    tags = {}
    for (name, rest), power, tag_seed in zip(MEAN_RESTS.items(), powers, tag_seeds, strict=True):
        way = _way(np.random.default_rng(tag_seed), steps + HOUR, walk if name == "phone" else 0.0, rest, carried)
        tags[name] = way, power

    def reports() -> Iterator[Readings]:
        hours = (_hour(np.random.default_rng([seed, n]), n * HOUR, radio, periods, tags) for n in count())
        return takewhile(lambda readings: readings.time <= steps, (readings for hour in hours for readings in hour))

    samples = np.linspace(0, steps, min(steps, _TRUTH_ROWS) + 1)
    truth = {}
    for name, (way, _) in tags.items():
        times = np.union1d(samples, np.clip(way.times, 0, steps))
        truth[name] = Path(times, way.at(times))
    parameters = Parameters(HOME.told(at_one_metre=-57.0, exponent=2.9, noise=4.7))
    return Run(parameters, _Lazy(reports), np.empty((0, 0)), truth, HOME.plan(), HOME.rooms(ROOM_NAMES))


def _way(random: np.random.Generator, end: float, restless: float, mean_rest: float, carried: bool) -> Walk:
    """Pauses are short until the time `restless`, and long from then on."""
    here = HOME.visit(random)
    way = Walk(0.0, here[0], speed=random.uniform(0.6, 1.2))
    while way.times[-1] < end:
        settled = way.times[-1] >= restless
        way.rest(end if settled and not carried else random.exponential(mean_rest if settled else 5.0))
        leaves = settled and here is not _WAY_OUT and random.random() < OUTINGS
        there = _WAY_OUT if leaves else HOME.visit(random)
        way.go(*here[1:], *there[::-1])
        here = there
    return way


def _hour(
    random: np.random.Generator, start: float, radio: Radio, periods: Array, tags: dict[str, tuple[Walk, float]]
) -> Iterator[Readings]:
    """An hour's reports in order of time. Each holds all that one receiver heard."""
    tags = dict(tags)
    for _ in range(random.poisson(PASSERS_BY)):
        ends = random.permutation([(-60.0, -3.0), (72.0, -3.0)])
        passing = Walk(start + random.uniform(0, HOUR - 100), ends[0], speed=1.4)
        passing.go(ends[1])
        tags[random.bytes(6).hex(":")] = passing, random.normal(0, POWER_STD)
    tags = dict(sorted(tags.items()))
    # The receivers were switched on an hour before the run, so their turns have drifted apart.
    turns = [np.arange(start + (-HOUR - start) % period, start + HOUR, period) for period in periods]
    sensors = np.repeat(np.arange(len(turns)), [len(turn) for turn in turns])
    times = np.rint(np.concatenate(turns) * 512) / 512  # These are exact both as floats and in nanoseconds.
    values = np.full((len(times), len(tags)), np.nan)
    for column, (way, power) in enumerate(tags.values()):
        rows = np.flatnonzero((way.times[0] <= times) & (times <= way.times[-1]))
        places, which = np.unique(way.at(times[rows]) @ (1, 1j), return_inverse=True)  # A rest is computed once.
        levels = radio.levels(np.column_stack([places.real, places.imag]))
        values[rows, column] = radio.logged(random, levels[which, sensors[rows]] + power)
    names = np.array(list(tags))
    for row in np.argsort(times):
        heard = np.isfinite(values[row])
        if heard.any():
            by = sensors[row].repeat(heard.sum())
            ids = (HOME.ids[by[0]],) * len(by)
            yield Readings(float(times[row]), values[row, heard], ids, SENSORS[by], tuple(names[heard].tolist()))


class _Lazy(Sequence[Readings]):
    """Readings that are made anew, an hour at a time, for each loop over them. Only `len` and an index keep them."""

    def __init__(self, make: Callable[[], Iterator[Readings]]) -> None:
        self._make = make

    def __iter__(self) -> Iterator[Readings]:
        return self._make()

    def __len__(self) -> int:
        return len(self._all)

    def __getitem__(self, index: Any) -> Any:
        return self._all[index]

    @cached_property
    def _all(self) -> list[Readings]:
        return list(self._make())


SCENARIO = Scenario(
    "home", "five tags in a home, and passers-by", draw, 300, view=(-3, -4, 13, 10), runs=3, score="distance", unit="m"
)
