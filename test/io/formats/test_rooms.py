import json

import numpy as np
import pytest

from kviff_ros.core.errors import InputError
from kviff_ros.core.faults import Faults
from kviff_ros.io.formats.rooms import read_rooms
from kviff_ros.models.rooms import Rooms


def box(left, low, right, high):
    return [[left, low], [right, low], [right, high], [left, high], [left, low]]


def feature(coordinates, kind="Polygon", **properties):
    return {"type": "Feature", "properties": properties, "geometry": {"type": kind, "coordinates": coordinates}}


def written(folder, *features):
    (folder / "rooms.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    return folder / "rooms.geojson"


def names_at(rooms, *points):
    grid = Rooms(rooms)
    return [grid.names[number] for number in grid.at(np.array(points, float))]


def test_holes_parts_and_rooms_within_rooms(tmp_path):
    path, faults = (
        written(
            tmp_path,
            feature([box(1, 1, 2, 2)], Name=" Küche\n"),
            feature([box(0, 0, 10, 10), box(4, 4, 6, 6)], name="hall"),
            feature([[box(10, 0, 12, 2)], [[[14, 0, 3], [16, 0, 3], [14, 2, 3]]]], "MultiPolygon", room=101),
            feature([3, 3], "Point", name="door"),
        ),
        Faults(),
    )
    points = (1.5, 1.5), (3, 3), (5, 5), (9.99, 1), (10.01, 1), (14.9, 1), (15.1, 1), (-1e30, 5), (np.nan, 5)
    expected = ["Küche", "hall", None, "hall", "101", "101", None, None, None]
    assert names_at(read_rooms(path, (), faults), *points) == expected
    assert faults.counts == {"not a room": 1}


@pytest.mark.parametrize("longitude", [11.0, 179.9999])
def test_degrees_around_the_origin_become_metres_and_metres_stay(tmp_path, longitude):
    east = (longitude + 0.0002 + 180) % 360 - 180
    path = written(tmp_path, feature([box(longitude, 60, east, 60.0001)], name="yard"))
    np.testing.assert_allclose(read_rooms(path, (60, longitude))[0].rings[0], box(0, 0, 11.16, 11.14), atol=0.01)
    path = written(tmp_path, feature([box(0, 0, 9, 70)], name="yard"))
    assert read_rooms(path, (60, longitude))[0].rings[0].tolist() == box(0, 0, 9, 70)


@pytest.mark.parametrize(
    ("features", "origin", "message"),
    [
        ([], (), "from 1 to"),
        (["kitchen"], (), "FeatureCollection"),
        ([feature([box(0, 0, 1, 1)])], (), "feature 1 has no name"),
        ([feature([box(0, 0, 1, 1)], name="a\0b")], (), "printable"),
        ([feature(box(0, 0, 1, 1), name="flat")], (), "coordinates of flat"),
        ([feature([box(0, 0, 0, 1)], name="line")], (), "enclose an area"),
        ([feature([box(0, 0, float("nan"), 1)], name="a")], (), "coordinates of a"),
        ([feature([box(11, 60, 11.001, 60.001)], name="a")], (), "need site.origin"),
        ([feature([box(11, 60, 11.001, 60.001)], name="a")], (30, 30), "far from site.origin"),
        ([feature([box(60, 11, 60.001, 11.001)], name="a")], (60, 11), "longitude first"),
    ],
)
def test_bad_rooms_are_refused_with_the_cause(tmp_path, features, origin, message):
    with pytest.raises(InputError, match=f"rooms.geojson: .*{message}"):
        read_rooms(written(tmp_path, *features), origin)
