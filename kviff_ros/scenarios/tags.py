"""Two hundred Bluetooth tags on an office floor: ten rooms along a corridor, and 24 receivers.

The filters get the floor plan, and the law and noise that a calibration would find. They know nothing of the walls'
losses, the fading at each place, or any tag's power, rate or habits.
"""

import numpy as np

from kviff_ros.core.errors import InputError
from kviff_ros.core.readings import Array, Readings
from kviff_ros.core.truth import Path
from kviff_ros.models.floor_plan import FloorPlan
from kviff_ros.models.rooms import Room
from kviff_ros.models.signal_law import DB, SignalLaw
from kviff_ros.parameters.parameters import Parameters
from kviff_ros.scenarios.scenario import Run, Scenario

TAGS, MOST_STEPS = 200, 10_000
WIDTH, DEPTH, ROOM_WIDTH, CORRIDOR, DOOR = 40.0, 24.0, 8.0, (10.5, 13.5), 1.2
LEFTS = np.arange(0.0, WIDTH, ROOM_WIDTH)
SENSORS = np.array(
    [(left + x, y, 2.5) for left in LEFTS for x, y in ((1.5, 1.5), (6.5, 8.0), (1.5, 16.0), (6.5, 22.5))]
    + [(x, 12.0, 2.5) for x in (2.0, 14.0, 26.0, 38.0)]
)
HEIGHT = 1.0
LAW, AT_ONE_METRE, WALL_LOSS = SignalLaw(2.0, 0.1), -59.0, 3.0  # dBm and dB
POWER_STD, FADING_STD, NOISE_STD = 4.0, 3.0, 3.0  # dB: between tags, between places, and between packets
FADING_LENGTH = 1.5
SENSITIVITY, MISSED = -94.0, 0.15  # dBm, and the share of louder packets that a receiver misses all the same
PERIODS, PERIOD_SHARES = (1, 2, 5, 10), (0.55, 0.25, 0.15, 0.05)  # seconds between a tag's packets
WALKERS, SPEEDS, MEAN_PAUSE = 0.4, (0.6, 1.4), 10.0
TOLD = {
    "area": (0, 0, WIDTH, DEPTH),
    "motion.period": 1.0,
    "motion.noise": 1.0,
    "signal.amplitude": 10 ** (-57.4 / 10),
    "signal.exponent": 2.5,
    "sensors.scale": "db",
    "sensors.noise": 4.3,
    "sensors.fading": (0.5, FADING_LENGTH),
    "sensors.window": 0.5,
    "targets.mode": "tagged",
    "targets.height": HEIGHT,
}
_CELL = 0.1


def _box(left: float, low: float, right: float, high: float) -> list[Array]:
    return [np.array([(left, low), (right, low), (right, high), (left, high)])]


ROOMS = (
    *(Room(f"south {n}", _box(x, 0, x + ROOM_WIDTH, CORRIDOR[0])) for n, x in enumerate(LEFTS, 1)),
    *(Room(f"north {n}", _box(x, CORRIDOR[1], x + ROOM_WIDTH, DEPTH)) for n, x in enumerate(LEFTS, 1)),
    Room("corridor", _box(0, CORRIDOR[0], WIDTH, CORRIDOR[1])),
)


def _plan() -> FloorPlan:
    """Walls two cells thick, and a door in the middle of each room's side of the corridor."""
    y, x = np.meshgrid(*(np.arange(-_CELL / 2, side + _CELL, _CELL) for side in (DEPTH, WIDTH)), indexing="ij")
    from_middle, in_corridor = np.abs(x % ROOM_WIDTH - ROOM_WIDTH / 2), (CORRIDOR[0] < y) & (y < CORRIDOR[1])
    walls = (from_middle > ROOM_WIDTH / 2 - _CELL) & ~in_corridor
    walls |= (np.abs(y[..., None] - CORRIDOR) < _CELL).any(axis=2) & (from_middle > DOOR / 2)
    walls[:2], walls[-2:], walls[:, :2], walls[:, -2:] = True, True, True, True
    return FloorPlan(100 * walls.astype(np.int8), _CELL, (-_CELL, -_CELL, 0.0))


PLAN = _plan()


def _visit(random: np.random.Generator) -> Array:
    """(3, 2): a place in a random room, the inside of its door, and the corridor outside."""
    left, north = random.choice(LEFTS), random.random() < 0.5
    door, outside = left + ROOM_WIDTH / 2, CORRIDOR[0] + random.uniform(0.6, 2.4)
    place = left + random.uniform(0.4, ROOM_WIDTH - 0.4), random.uniform(0.4, CORRIDOR[0] - 0.4)
    points = np.array([place, (door, CORRIDOR[0] - 0.6), (door, outside)])
    return points * (1, -1) + (0, DEPTH) if north else points


def _path(random: np.random.Generator, times: Array) -> Array:
    """(T, 2) of a tag that lies in a room, or is carried from room to room with a pause in each."""
    here = _visit(random)
    if random.random() >= WALKERS:
        return np.tile(here[0], (len(times), 1))
    stamps, points, speed = [-random.uniform(0, 30)], [here[0]], random.uniform(*SPEEDS)
    while stamps[-1] < times[-1]:
        there = _visit(random)
        for point in (*here[1:], *there[::-1]):
            stamps.append(stamps[-1] + float(np.linalg.norm(point - points[-1])) / speed)
            points.append(point)
        stamps.append(stamps[-1] + random.exponential(MEAN_PAUSE))
        points.append(there[0])
        here = there
    return np.column_stack([np.interp(times, stamps, axis) for axis in np.transpose(points)])


def walls_between(places: Array) -> Array:
    """(K, m) the walls on the line from each of (K, 2) places to each sensor. Doors are shut."""
    (x, y), (to_x, to_y) = places.T[:, :, None, None], SENSORS[:, :2].T[:, :, None]
    with np.errstate(all="ignore"):
        at_wall = y + (to_y - y) * (LEFTS[1:] - x) / (to_x - x)
    between_rooms = ((x < LEFTS[1:]) != (to_x < LEFTS[1:])) & ((at_wall < CORRIDOR[0]) | (at_wall > CORRIDOR[1]))
    return between_rooms.sum(axis=2) + ((y < CORRIDOR) != (to_y < CORRIDOR)).sum(axis=2)


class _Radio:
    """Each sensor's fading is a sum of random plane waves, which is close to a Gaussian field."""

    def __init__(self, random: np.random.Generator, waves: int = 24) -> None:
        self._frequencies = random.normal(0, 1 / FADING_LENGTH, (2, len(SENSORS) * waves))
        self._phases = random.uniform(0, 2 * np.pi, len(SENSORS) * waves)

    def levels(self, places: Array) -> Array:
        """(K, m) the mean dBm of a tag of usual power at each of (K, 2) places."""
        waves = np.cos((places @ self._frequencies + self._phases).astype(np.float32))
        fading = waves.reshape(len(places), len(SENSORS), len(self._phases) // len(SENSORS))
        distances = np.linalg.norm(np.insert(places, 2, HEIGHT, axis=1)[:, None] - SENSORS, axis=2)
        direct = AT_ONE_METRE + DB * LAW.log_decay(distances) - WALL_LOSS * walls_between(places)
        return direct + FADING_STD * np.sqrt(2 / fading.shape[2]) * fading.sum(axis=2)


def draw(random: np.random.Generator, steps: int, count: int = TAGS) -> Run:
    """A frame a second, with the whole dBm of every packet that was heard in it."""
    if steps > MOST_STEPS:
        raise InputError(f"the tags scenario has at most {MOST_STEPS} steps, since each holds thousands of readings")
    times, radio = np.arange(1.0, steps + 1), _Radio(random)
    names, ids = np.array([f"tag-{n:03}" for n in range(count)]), np.array([f"rx-{n:02}" for n in range(len(SENSORS))])
    power, period = random.normal(0, POWER_STD, count), random.choice(PERIODS, count, p=PERIOD_SHARES)
    phase, paths = random.integers(period), np.stack([_path(random, times) for _ in names], axis=1)
    readings = []
    for step, places in enumerate(paths):
        speaking = np.flatnonzero(step % period == phase)
        levels = np.rint(random.normal(radio.levels(places[speaking]) + power[speaking, None], NOISE_STD))
        tag, sensor = np.nonzero((levels >= SENSITIVITY) & (random.random(levels.shape) >= MISSED))
        by, of = tuple(ids[sensor].tolist()), tuple(names[speaking[tag]].tolist())
        readings.append(Readings(step + 1.0, levels[tag, sensor], by, SENSORS[sensor], of))
    layout = {"sensors.ids": ids.tolist(), **{f"sensors.{axis}": SENSORS[:, n] for n, axis in enumerate("xyz")}}
    truth = {name: Path(times, paths[:, n]) for n, name in enumerate(names.tolist())}
    return Run(Parameters(TOLD | layout), readings, paths.reshape(steps, -1), truth, PLAN, ROOMS)


SCENARIO = Scenario(
    "tags",
    "200 tags on an office floor",
    draw,
    120,
    view=(-1, -1, WIDTH + 1, DEPTH + 1),
    runs=3,
    score="distance",
    unit="m",
    without=("pf_adaptive", "kviff_paper"),
)
