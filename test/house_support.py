"""A simulated house of 12 × 8 m with four rooms and four receivers on each floor. Its law is written out here."""

import numpy as np

from kviff_ros import Parameters, Readings
from kviff_ros.core.truth import Path
from kviff_ros.io.formats.rooms import write_rooms
from kviff_ros.models.rooms import Room

FLOORS, STOREY = ("cellar", "ground", "attic"), 3.0
FLOOR_LOSS, ROOM_LOSS, LIMIT, NOISE = 12.0, 6.0, -92.0, 3.0
CENTRES = np.array([(3.0, 2.0), (9.0, 2.0), (3.0, 6.0), (9.0, 6.0)])
_CORNERS = np.array([(0.5, 0.5), (11.0, 1.0), (1.0, 7.5), (11.5, 7.0)])
PLACES = np.concatenate([_CORNERS, (_CORNERS + CENTRES) / 2, _CORNERS])
ON_FLOOR = np.arange(12) // 4
IDS = tuple(f"r{number:02d}" for number in range(12))
LAYOUT = {
    "sensors.ids": IDS,
    "sensors.x": PLACES[:, 0],
    "sensors.y": PLACES[:, 1],
    "sensors.z": 2 + STOREY * ON_FLOOR,
    "sensors.floor": [FLOORS[floor] for floor in ON_FLOOR],
    "sensors.scale": "db",
}
LAW = {
    "signal.amplitude": 10**-5.5,
    "signal.exponent": 2.5,
    "targets.height": 1.0,
    "targets.strength_std": 1.0,
    "floor.loss_db": FLOOR_LOSS,
    "sensors.noise": NOISE * 1.2,
    "sensors.fading": [0.3, 1.5],
    "sensors.limit": [LIMIT],
    "motion.model": "constant_velocity",
    "motion.noise": 0.3,
    "motion.damping": 0.2,
    "motion.period": 1.0,
    "area": [0, 0, 12, 8],
    "filter.particles": 256,
    "filter.device": "cpu",
}


def house(more=None):
    return Parameters(LAYOUT | LAW | (more or {}))


def room_number(points, floors):
    return 4 * floors + (points[..., 0] > 6) + 2 * (points[..., 1] > 4)


def room_name(number):
    return f"{FLOORS[number // 4]} {number % 4}"


def drawn_rooms(folder):
    """The parameter that names a file of all rooms' outlines."""
    box = np.array([(-3, -2), (3, -2), (3, 2), (-3, 2)])
    rooms = [Room(room_name(number), [CENTRES[number % 4] + box], FLOORS[number // 4]) for number in range(12)]
    write_rooms(rooms, folder / "rooms.geojson")
    return {"floor.rooms": str(folder / "rooms.geojson")}


def strolls(steps, count=1):
    """(steps, count, 2) through all four rooms, at about 0.6 m a second."""
    times, phases = np.arange(steps)[:, None], 2.4 * np.arange(count)
    return np.stack([6 + 5.3 * np.sin(0.11 * times + phases), 4 + 3.4 * np.sin(0.173 * times + 2 * phases)], axis=-1)


def recorded(paths, floors, room_loss=0.0, louder=0.0, seed=0):
    """A message a second for (steps, K, 2) paths on (steps, K) floors. Fading adds 2 dB, and a tenth is lost."""
    random, floors = np.random.default_rng(seed), np.broadcast_to(floors, paths.shape[:2])
    apart = floors[..., None] - ON_FLOOR
    distances = np.sqrt(np.square(paths[..., None, :] - PLACES).sum(axis=-1) + (STOREY * apart - 1) ** 2)
    walled = room_number(paths, floors)[..., None] != room_number(PLACES, ON_FLOOR)
    levels = -55 - 25 * np.log10(distances + 0.1) - FLOOR_LOSS * np.abs(apart) - room_loss * walled + louder
    waves = np.random.default_rng(7).normal(0, 0.7, (2, 12 * 16))
    fading = np.cos(paths @ waves + np.arange(12 * 16) + floors[..., None]).reshape(*levels.shape, 16).sum(axis=-1)
    values = random.normal(levels + 2 * fading / 8**0.5, NOISE).round()
    recording = []
    for step, scan in enumerate(values):
        tags, sensors = np.nonzero((scan >= LIMIT) & (random.random(scan.shape) > 0.1))
        ids, names = tuple(IDS[sensor] for sensor in sensors), tuple(f"tag{tag}" for tag in tags)
        recording += [Readings(step + 1.0, scan[tags, sensors], ids, tags=names)] * bool(ids)
    return recording


def truth_of(paths, floors):
    times, names = np.arange(len(paths)) + 1.0, np.array(FLOORS)[np.broadcast_to(floors, paths.shape[:2])]
    return {f"tag{k}": Path(times, paths[:, k], floors=tuple(names[:, k].tolist())) for k in range(paths.shape[1])}


def compared(estimates, paths, floors, first=10):
    """For each target from a time on: itself, its error, whether its floor is right, and whether its ellipse holds."""
    targets = [target for estimate in estimates for target in estimate.targets if target.time > first]
    at = tuple(np.transpose([(round(target.time) - 1, int(target.name[3:])) for target in targets]))
    gaps = [target.position for target in targets] - paths[at]
    right = np.array(FLOORS)[np.broadcast_to(floors, paths.shape[:2])[at]] == [target.floor for target in targets]
    squares = np.einsum("ki,kij,kj->k", gaps, np.linalg.inv([target.covariance for target in targets]), gaps)
    return targets, np.hypot(*gaps.T), right, squares < 5.991
