"""However readings arrive, nothing raises, every output is finite, and a tag that is heard is present."""

from itertools import product
from pathlib import Path

import numpy as np
import pytest

from kviff_ros import Parameters, Readings, Tracker, smoothed

PLAN = Path(__file__).parents[1] / "release" / "da8ede6"  # It has a plan and rooms of 12 × 9 m.
SENSORS = np.array([(0.5, 0.5), (6.5, 0.4), (11.5, 1.0), (0.5, 8.0), (5.0, 8.6), (11.5, 8.5)])
IDS = np.array(["living", "dining", "kitchen", "bedroom", "bathroom", "study"])
TIMEOUT = 60.0
REPORTS = 24
PARTS = list(product((False, True), repeat=3))  # with a map, a plan and rooms


def site(random, method, mapped, planned, with_rooms):
    values = {
        "filter.method": method,
        "filter.particles": int(random.choice([16, 100])),
        "filter.paper.steps": 2,
        "motion.model": str(random.choice(["random_walk", "constant_velocity"])),
        "signal.amplitude": 1e-5,
        "signal.exponent": 2.5,
        "sensors.ids": IDS.tolist(),
        "sensors.x": SENSORS[:, 0],
        "sensors.y": SENSORS[:, 1],
        "sensors.scale": "db",
        "sensors.noise": 4.0,
        "sensors.window": random.choice([0.0, 0.05, 2.0]),
        "sensors.smoothing": [random.choice([0.0, 15.0])],
        "targets.timeout": TIMEOUT,
        "floor.map": str(PLAN / "floor.yaml") if planned else "",
        "floor.rooms": str(PLAN / "rooms.geojson") if with_rooms else "",
    }
    if mapped:
        values |= {"map.origin": [0, 0], "map.spacing": 3.0, "map.shape": [4, 5]}
        values |= {"map.gain_db": random.normal(0, 2, 20 * len(IDS)), "map.visits": random.uniform(0.1, 1, 20)}
    return Parameters(values)


def arrivals(random, tagged):
    """Reports of any sensors in any order: at once, out of step or seldom, and some of them twice.

    Three tags wander, are out of reach for a while, and now and then change their address.
    """
    places = random.uniform((1, 1), (11, 8), (3, 2))
    powers = random.normal(-50, 5, 3)
    addresses = np.arange(3)
    away = np.zeros(3, bool)
    gaps = random.choice([0.0, 0.01, 0.4, 5.0, 1.5 * TIMEOUT], REPORTS, p=[0.1, 0.2, 0.35, 0.3, 0.05])
    for time, gap in zip(1000 + gaps.cumsum(), gaps, strict=True):
        places = (places + random.normal(0, 0.5 * np.sqrt(gap), (3, 2))).clip((1, 1), (11, 8))
        addresses += 3 * (random.random(3) < 0.05)
        away ^= random.random(3) < 0.1
        reporting = random.choice(len(IDS), random.choice([1, 1, 2, len(IDS)]), replace=False)
        links = [
            (tag, sensor) for tag in range(3 if tagged else 1) for sensor in reporting if not away[tag] or not tagged
        ]
        if not (links := [link for link in links if random.random() < 0.8]):
            continue
        tags, sensors = random.permutation(links).T
        distances = np.linalg.norm(places[tags] - SENSORS[sensors], axis=1)
        values = np.rint(random.normal(powers[tags] - 25 * np.log10(distances + 0.5), 4))
        names = tuple(f"tag {address}" for address in addresses[tags]) if tagged else None
        yield from [Readings(float(time), values, tuple(IDS[sensors].tolist()), tags=names)] * random.choice(
            [1, 1, 1, 2]
        )


def followed(method, parts, tagged):
    """The readings, and the estimates both live and smoothed, whose every number has been checked."""
    random = np.random.default_rng([*method.encode(), *parts, tagged])
    parameters = site(random, method, *parts)
    stream = list(arrivals(random, tagged))
    tracker = Tracker(parameters)
    live = [estimate for readings in stream for estimate in tracker.feed(readings)] + tracker.flush()
    later = list(smoothed(live, parameters))
    assert [[target.id for target in one.targets] for one in later] == [[t.id for t in one.targets] for one in live]
    for estimate in live:
        assert np.isfinite([estimate.time, estimate.ess, estimate.fit, *estimate.state]).all()
    for target in (target for estimate in live + later for target in estimate.targets):
        assert np.isfinite([target.time, target.strength, *target.position, *target.velocity]).all()
        assert np.isfinite(target.velocity_covariance).all() and np.linalg.eigvalsh(target.covariance)[0] > 0
        assert 0 <= target.inside <= 1
        assert target.room is None or (parts[2] and 0 <= target.room_probability <= 1)
    return stream, live, parameters


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("parts", PARTS, ids=str)
@pytest.mark.parametrize("method", ["kviff", "pf", "enkf"])
def test_every_reading_of_a_tag_is_answered_and_only_a_silent_tag_goes(method, parts):
    stream, live, parameters = followed(method, parts, tagged=True)
    targets = [target for estimate in live for target in estimate.targets]
    for time, name in {(readings.time, tag) for readings in stream for tag in readings.tags}:
        delays = [target.time - time for target in targets if target.name == name]
        assert any(-1e-6 <= delay <= parameters["sensors.window"] + 1e-6 for delay in delays), (name, time)
    last_heard = {}
    for estimate in live:
        assert all(estimate.time - last_heard[number] >= TIMEOUT for number in estimate.gone)
        last_heard |= {target.id: target.time for target in estimate.targets}


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("parts", PARTS[::3] + PARTS[-1:], ids=str)
@pytest.mark.parametrize("method", ["kviff", "kviff_paper", "pf", "enkf"])
def test_a_source_without_a_tag_is_followed_to_the_last_reading(method, parts):
    stream, live, _ = followed(method, parts, tagged=False)
    assert live[-1].time == stream[-1].time and len(live[-1].targets) == 1
