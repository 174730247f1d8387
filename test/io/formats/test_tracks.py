import csv
import json
from dataclasses import replace

import numpy as np
import pytest

from kviff_ros.core.errors import InputError
from kviff_ros.core.estimate import TargetTable
from kviff_ros.io.formats.tracks import tracks_writer
from kviff_ros.io.geodesy import LocalFrame
from kviff_ros.parameters.parameters import Parameters


def table(points, times, names=None):
    means = np.pad(np.array(points, float), ((0, 0), (0, 3)))
    covariances = np.tile(np.pad([[1, 0.5], [0.5, 2]], (0, 2)), (len(means), 1, 1))
    return TargetTable.of(range(len(means)), means, covariances, times, names)


def written(path, tables, values):
    with tracks_writer(path, Parameters(values)) as write:
        for each in tables:
            write(each)
    return path.read_text(encoding="utf-8")


def test_each_tag_has_its_name_and_its_own_time_and_new_columns_come_last(tmp_path):
    tags = table([(0, 0), (0, 0), (0.1, 2)], [1.5, 1.25, 1.75], ["007", '=a,"b"', "ü"])
    tags = replace(tags, rooms=["hall", None, "a,b"], room_probabilities=np.array([0.5, 1, 1]))
    text = written(tmp_path / "tracks.csv", [tags], {"floor.rooms": "rooms.geojson", "site.origin": [50, 14]})
    heading, *rows = csv.reader(text.splitlines())
    assert ",".join(heading) == "time,target,x,y,var_x,cov_xy,var_y,room,room_probability,lat,lon,strength,inside"
    assert [",".join(row[:9]) for row in rows] == [
        '1.25,\'=a,"b",0.0,0.0,1.0,0.5,2.0,,1.0',
        "1.5,007,0.0,0.0,1.0,0.5,2.0,hall,0.5",
        "1.75,ü,0.1,2.0,1.0,0.5,2.0,a,b,1.0",
    ]
    assert [float(cell) for cell in rows[0][9:11]] == pytest.approx([50, 14], abs=1e-12)


def test_geojson_has_a_line_for_each_target_in_longitude_and_latitude(tmp_path):
    site = LocalFrame((50, 14))
    tables = [table([(0, 0), site.to_xy(50, 14 + step / 1e4)], float(step), ["b", "a"]) for step in range(100)]
    tables.append(table([(0, 0)], 100.0, ["once"]))
    moving, still, once = json.loads(written(tmp_path / "t.geojson", tables, {"site.origin": [50, 14]}))["features"]
    assert moving["properties"] == {
        "target": "a",
        "times": list(range(100)),
        "strength": [0] * 100,
        "inside": [1] * 100,
    }
    np.testing.assert_allclose(moving["geometry"]["coordinates"], [(14 + s / 1e4, 50) for s in range(100)], atol=1e-8)
    assert still["geometry"] == {"type": "LineString", "coordinates": [[14, 50]] * 100}
    assert once["geometry"] == {"type": "LineString", "coordinates": [[14, 50]] * 2}


def test_a_line_is_cut_at_the_180th_meridian(tmp_path):
    site = LocalFrame((10, 180))
    tables = [table([site.to_xy(*place)], 1.0) for place in ((10, 179.999), (10.004, -179.997))]
    (feature,) = json.loads(written(tmp_path / "t.geojson", tables, {"site.origin": [10, 180]}))["features"]
    lines = [[[179.999, 10], [180, 10.001]], [[-180, 10.001], [-179.997, 10.004]]]
    assert feature["geometry"] == {"type": "MultiLineString", "coordinates": lines}


def test_geojson_needs_a_place_on_earth(tmp_path):
    with pytest.raises(InputError, match=r"site\.origin"):
        written(tmp_path / "t.geojson", [], {})
