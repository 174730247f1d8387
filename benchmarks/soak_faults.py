"""The ways in which soak.py spoils a frame. Each draws its details once, and gives a function: readings → clouds."""

from dataclasses import replace

import numpy as np

from kviff_ros.nodes.common.messages import readings_cloud

YEAR = 365 * 86_400.0
SENSORS = 25


def cloud(readings, frame="map", **changes):
    return readings_cloud(replace(readings, **changes), frame)


def one_sensor(field, change):
    """Change one sensor's entry in a field of the readings."""

    def make(random):
        sensor, first = random.randrange(SENSORS), []

        def spoil(readings):
            column = list(getattr(readings, field))
            first.append(column[sensor])
            column[sensor] = change(first[0])
            return [cloud(readings, **{field: tuple(column) if field == "ids" else np.array(column)})]

        return spoil

    return make


def missing(random):
    kept = sorted(random.sample(range(SENSORS), SENSORS - 5))
    return lambda r: [cloud(r, values=r.values[kept], ids=tuple(r.ids[i] for i in kept), positions=r.positions[kept])]


def broken(field, change):
    """Change a field of the message itself."""

    def spoil(readings):
        message = cloud(readings)
        setattr(message, field, change(getattr(message, field)))
        return [message]

    return lambda _: spoil


def zero_stamp(readings):
    message = cloud(readings)
    message.header.stamp.sec = message.header.stamp.nanosec = 0
    return [message]


def swapped(_):
    held = []

    def spoil(readings):
        held.append(cloud(readings))
        return held[::-1] if len(held) == 2 else []

    return spoil


# The frames that each lasts, and its maker.
FAULTS = {
    "NaN reading": (20, one_sensor("values", lambda _: np.nan)),
    "infinite reading": (20, one_sensor("values", lambda _: -np.inf)),
    "reading of 1e6": (1, one_sensor("values", lambda _: 1e6)),
    "reading of 1e256": (1, one_sensor("values", lambda _: 1e256)),
    "stuck sensor": (200, one_sensor("values", lambda first: first)),
    "five sensors missing": (100, missing),
    "unknown sensor id": (20, one_sensor("ids", lambda _: "stranger")),
    "sensor position jumps 5,000 km": (20, one_sensor("positions", lambda first: first + np.array([5e6, 0, 0]))),
    "cloud without intensity": (5, broken("fields", lambda fields: [f for f in fields if f.name != "intensity"])),
    "cloud with short data": (5, broken("data", lambda data: data[:100])),
    "empty cloud": (5, broken("width", lambda _: 0)),
    "wrong frame": (5, lambda _: lambda r: [cloud(r, "base_link")]),
    "zero stamp": (1, lambda _: zero_stamp),
    "equal stamps": (5, lambda _: lambda r: [cloud(r)] * 2),
    "stamps out of order": (2, swapped),
    "stamp years ahead": (1, lambda _: lambda r: [cloud(r, time=r.time + 3 * YEAR)]),
    "a second of frames lost": (100, lambda _: lambda r: []),
    "flood of ten messages a frame": (100, lambda _: lambda r: [cloud(r, time=r.time + i / 1e4) for i in range(10)]),
}
PAUSES = {"stamps pause for 60 s": 60.0, "stamps pause for a day": 86_400.0}
