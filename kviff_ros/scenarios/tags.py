"""Two hundred Bluetooth tags on an office floor: ten rooms along a corridor, and 24 receivers.

The filters get the floor plan, and the law and noise that a calibration would find. They know nothing of the walls'
losses, the fading at each place, or any tag's power, rate or habits.
"""

import numpy as np

from kviff_ros.core.errors import InputError
from kviff_ros.core.readings import Array, Readings
from kviff_ros.core.truth import Path
from kviff_ros.parameters.parameters import Parameters
from kviff_ros.scenarios.building import POWER_STD, Building, Radio, Walk
from kviff_ros.scenarios.scenario import Run, Scenario

TAGS = 200
MOST_STEPS = 10_000
SENSORS = np.array(
    [(left + x, y, 2.5) for left in range(0, 40, 8) for x, y in ((1.5, 1.5), (6.5, 8.0), (1.5, 16.0), (6.5, 22.5))]
    + [(x, 12.0, 2.5) for x in (2.0, 14.0, 26.0, 38.0)]
)
OFFICE = Building(40.0, 24.0, 8.0, (10.5, 13.5), SENSORS, tuple(f"rx-{n:02}" for n in range(24)), limit=-94.0)
PLAN = OFFICE.plan()
ROOMS = OFFICE.rooms([*(f"{side} {n}" for side in ("south", "north") for n in range(1, 6)), "corridor"])
PERIODS = {1: 0.55, 2: 0.25, 5: 0.15, 10: 0.05}  # The seconds between a tag's packets, and the share of such tags.
WALKERS = 0.4
MEAN_PAUSE = 10.0  # s


def _path(random: np.random.Generator, times: Array) -> Array:
    """(T, 2) of a tag that lies in a room, or is carried from room to room with a pause in each."""
    here = OFFICE.visit(random)
    if random.random() >= WALKERS:
        return np.tile(here[0], (len(times), 1))
    walk = Walk(-random.uniform(0, 30), here[0], speed=random.uniform(0.6, 1.4))
    while walk.times[-1] < times[-1]:
        there = OFFICE.visit(random)
        walk.go(*here[1:], *there[::-1])
        walk.rest(random.exponential(MEAN_PAUSE))
        here = there
    return walk.at(times)


def draw(random: np.random.Generator, steps: int, count: int = TAGS) -> Run:
    """A frame a second, with every packet that was heard in it."""
    if steps > MOST_STEPS:
        raise InputError(f"the tags scenario has at most {MOST_STEPS} steps, since each holds thousands of readings")
    times = np.arange(1.0, steps + 1)
    radio = Radio(OFFICE, random)
    names = np.array([f"tag-{n:03}" for n in range(count)])
    power = random.normal(0, POWER_STD, count)
    period = random.choice(list(PERIODS), count, p=list(PERIODS.values()))
    phase = random.integers(period)
    paths = np.stack([_path(random, times) for _ in names], axis=1)
    readings = []
    for step, places in enumerate(paths):
        speaking = np.flatnonzero(step % period == phase)
        values = radio.logged(random, radio.levels(places[speaking]) + power[speaking, None])
        tag, sensor = np.nonzero(np.isfinite(values))
        ids = tuple(np.take(OFFICE.ids, sensor).tolist())
        tags = tuple(names[speaking[tag]].tolist())
        readings.append(Readings(step + 1.0, values[tag, sensor], ids, SENSORS[sensor], tags))
    truth = {name: Path(times, paths[:, n]) for n, name in enumerate(names.tolist())}
    parameters = Parameters(OFFICE.told(at_one_metre=-57.4, exponent=2.5, noise=4.3))
    return Run(parameters, readings, paths.reshape(steps, -1), truth, PLAN, ROOMS)


SCENARIO = Scenario(
    "tags", "200 tags on an office floor", draw, 120, view=(-1, -1, 41, 25), runs=3, score="distance", unit="m"
)
