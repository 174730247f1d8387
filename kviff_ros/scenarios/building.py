"""A floor with a row of rooms on each side of a corridor, and how Bluetooth packets travel in it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from kviff_ros.core.readings import Array
from kviff_ros.models.floor_plan import FloorPlan
from kviff_ros.models.rooms import Room
from kviff_ros.models.signal_law import DB, SignalLaw

LAW = SignalLaw(2.0, 0.1)
AT_ONE_METRE = -59.0  # dBm
WALL_LOSS = 3.0  # dB
OUTER_WALLS = 3  # The wall of the building takes as much as this many inner ones.
POWER_STD = 4.0  # dB between tags
FADING_STD = 3.0  # dB between places
NOISE_STD = 3.0  # dB between packets
FADING_LENGTH = 1.5  # m
MISSED = 0.15  # The share of packets above its limit that a receiver misses all the same.
HEIGHT = 1.0  # m, of every tag
_DOOR = 1.2  # m
_CELL = 0.1  # m
_WAVES = 24


@dataclass(frozen=True, eq=False)
class Building:
    """The corridor runs along x, between the two y of `corridor`. `sensors` is (m, 3), and `limit` is in dBm."""

    width: float
    depth: float
    room_width: float
    corridor: tuple[float, float]
    sensors: Array
    ids: tuple[str, ...]
    limit: float

    @property
    def lefts(self) -> Array:
        return np.arange(0.0, self.width, self.room_width)

    def told(self, at_one_metre: float, exponent: float, noise: float) -> dict[str, Any]:
        """The parameters for a filter, with the law that a calibration would find."""
        return {
            "area": (0, 0, self.width, self.depth),
            "motion.period": 1.0,
            "motion.noise": 1.0,
            "signal.amplitude": 10 ** (at_one_metre / 10),
            "signal.exponent": exponent,
            "sensors.ids": self.ids,
            **{f"sensors.{axis}": column for axis, column in zip("xyz", self.sensors.T, strict=True)},
            "sensors.scale": "db",
            "sensors.noise": noise,
            "sensors.fading": (0.5, FADING_LENGTH),
            "sensors.window": 0.5,
            "targets.mode": "tagged",
            "targets.height": HEIGHT,
        }

    def rooms(self, names: Sequence[str]) -> list[Room]:
        """Name the rooms of the lower row from the left, then those of the upper row, then the corridor."""
        rows = (0.0, self.corridor[0]), (self.corridor[1], self.depth)
        boxes = [(left, left + self.room_width, *row) for row in rows for left in self.lefts]
        boxes.append((0.0, self.width, *self.corridor))
        return [
            Room(name, [np.array([(left, low), (right, low), (right, high), (left, high)])])
            for name, (left, right, low, high) in zip(names, boxes, strict=True)
        ]

    def plan(self) -> FloorPlan:
        """Walls two cells thick, and a door in the middle of each room's side of the corridor."""
        axes = (np.arange(-_CELL / 2, side + _CELL, _CELL) for side in (self.depth, self.width))
        y, x = np.meshgrid(*axes, indexing="ij")
        from_middle = np.abs(x % self.room_width - self.room_width / 2)
        walls = (from_middle > self.room_width / 2 - _CELL) & self._beside_corridor(y)
        walls |= (np.abs(y[..., None] - self.corridor) < _CELL).any(axis=2) & (from_middle > _DOOR / 2)
        walls[[0, 1, -2, -1]] = True
        walls[:, [0, 1, -2, -1]] = True
        return FloorPlan(100 * walls.astype(np.int8), _CELL, (-_CELL, -_CELL, 0.0))

    def visit(self, random: np.random.Generator) -> Array:
        """(3, 2): a place in a random room, the inside of its door, and the corridor outside."""
        low, high = self.corridor
        left = random.choice(self.lefts)
        upper = random.random() < 0.5
        door = left + self.room_width / 2
        outside = low + random.uniform(0.6, high - low - 0.6)
        place = left + random.uniform(0.4, self.room_width - 0.4), random.uniform(0.4, low - 0.4)
        points = np.array([place, (door, low - 0.6), (door, outside)])
        return points * (1, -1) + (0, self.depth) if upper else points

    def walls_between(self, places: Array) -> Array:
        """(K, m) the walls on the line from each of (K, 2) places to each sensor. Doors are shut."""
        x, y = places.T[:, :, None, None]
        to_x, to_y = self.sensors[:, :2].T[:, :, None]
        partitions = self.lefts[1:]
        with np.errstate(all="ignore"):
            at_partition = y + (to_y - y) * (partitions - x) / (to_x - x)
        between_rooms = ((x < partitions) != (to_x < partitions)) & self._beside_corridor(at_partition)
        along_corridor = (y < self.corridor) != (to_y < self.corridor)
        outdoors = ((places < 0) | (places > (self.width, self.depth))).any(axis=1, keepdims=True)
        return between_rooms.sum(axis=2) + along_corridor.sum(axis=2) + OUTER_WALLS * outdoors

    def _beside_corridor(self, y: Array) -> np.ndarray:
        return (y < self.corridor[0]) | (y > self.corridor[1])


class Radio:
    """Each sensor's fading is a sum of random plane waves, which is close to a Gaussian field."""

    def __init__(self, building: Building, random: np.random.Generator) -> None:
        self._building = building
        self._frequencies = random.normal(0, 1 / FADING_LENGTH, (2, len(building.ids) * _WAVES))
        self._phases = random.uniform(0, 2 * np.pi, len(building.ids) * _WAVES)

    def levels(self, places: Array) -> Array:
        """(K, m) the mean dBm of a tag of usual power at each of (K, 2) places."""
        sensors = self._building.sensors
        waves = np.cos((places @ self._frequencies + self._phases).astype(np.float32))
        fading = waves.reshape(len(places), len(sensors), _WAVES).sum(axis=2)
        distances = np.linalg.norm(np.insert(places, 2, HEIGHT, axis=1)[:, None] - sensors, axis=2)
        direct = AT_ONE_METRE + DB * LAW.log_decay(distances) - WALL_LOSS * self._building.walls_between(places)
        return direct + FADING_STD * np.sqrt(2 / _WAVES) * fading

    def logged(self, random: np.random.Generator, levels: Array) -> Array:
        """The whole dBm of packets with these mean levels, and NaN for those that were not received."""
        values = np.rint(random.normal(levels, NOISE_STD))
        received = (values >= self._building.limit) & (random.random(values.shape) >= MISSED)
        return np.where(received, values, np.nan)


class Walk:
    """A tag's way, as the corners between which it goes straight."""

    def __init__(self, start: float, place: Array, speed: float) -> None:
        self.times = [start]
        self.corners = [place]
        self._speed = speed

    def go(self, *corners: Array) -> None:
        for corner in corners:
            self.times.append(self.times[-1] + float(np.linalg.norm(corner - self.corners[-1])) / self._speed)
            self.corners.append(corner)

    def rest(self, seconds: float) -> None:
        self.times.append(self.times[-1] + seconds)
        self.corners.append(self.corners[-1])

    def at(self, times: Array) -> Array:
        return np.column_stack([np.interp(times, self.times, axis) for axis in np.transpose(self.corners)])
