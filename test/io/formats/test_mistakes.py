"""A user's mistake in a file is named, and a file that is merely unusual is left in peace."""

import gzip
import json

import numpy as np
import pytest
from PIL import Image

from kviff_ros.core.errors import InputError
from kviff_ros.core.faults import Faults
from kviff_ros.io.formats.floor_map import read_floor_map, write_floor_map
from kviff_ros.io.formats.parameter_file import load_parameters
from kviff_ros.io.formats.sensors import read_sensors
from kviff_ros.io.formats.site import read_site
from kviff_ros.io.formats.truth import read_truth
from kviff_ros.io.source import read_recording
from kviff_ros.models.floor_plan import FloorPlan
from kviff_ros.parameters.parameters import Parameters

HOME = {"a": (0, 0, 2), "b": (12, 0.5, 1), "c": (11.5, 9, 2), "d": (0.5, 8.5, 1), "e": (6, 4, 2.4)}


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def saved(name, text):
    with open(name, "wb") as file:
        file.write(text if isinstance(text, bytes) else text.encode())
    return name


def site_of(sensors=HOME, **values):
    saved("sensors.csv", "id,x,y,z\n" + "".join(f"{name},{x},{y},{z}\n" for name, (x, y, z) in sensors.items()))
    values = {name.replace("__", "."): value for name, value in values.items()}
    faults = Faults()
    return read_site(load_parameters(None, {"sensors.file": "sensors.csv", **values}), faults), faults.messages


def readings_in(text):
    faults = Faults()
    return list(read_recording(saved("readings.csv", text), Parameters(), faults)), faults


@pytest.mark.parametrize(("factor", "unit"), [(100, "centimetres"), (1000, "millimetres")])
def test_a_sensor_in_another_unit_is_refused_unless_the_area_is_given(factor, unit):
    sensors = HOME | {"e": np.multiply(HOME["e"], factor)}
    with pytest.raises(InputError, match=f"the sensor e .* {unit}"):
        site_of(sensors)
    assert unit in site_of(sensors, area=[0, 0, 12, 9])[1]["far sensor"]


@pytest.mark.parametrize(
    ("sensors", "kind", "words"),
    [
        (HOME | {"e": (-9000, 40, 2)}, "far sensor", "the sensor e is at -9000, 40, far from all the others"),
        ({n: (x, y, 100 * z) for n, (x, y, z) in HOME.items()}, "sensor too high", "column z is 200"),
        (
            HOME | {"e": (6, 4, 240)},
            "sensor too high",
            "z of e is 240 above the targets, more than the site is wide; is it in centi",
        ),
        ({n: (x, x + y / 100, z) for n, (x, y, z) in HOME.items()}, "sensors in a line", "stand in a line"),
    ],
)
def test_a_layout_that_cannot_work_is_named(sensors, kind, words):
    messages = site_of(sensors)[1]
    assert list(messages) == [kind]
    assert words in messages[kind]


@pytest.mark.parametrize(
    "sensors",
    [
        HOME | {"shed": (60, 20, 2)},
        {name: np.multiply(place, 100) for name, place in HOME.items()},
        HOME | {name * 2: np.add(place, (500, 300, 0)) for name, place in list(HOME.items())[:3]},
    ],
)
def test_an_outbuilding_a_second_building_or_one_unit_throughout_is_no_mistake(sensors):
    assert site_of(sensors)[1] == {}


def walls(blocks):
    """12 by 9 m in cells of 0.1 m: two rooms with a door, or one with six desks."""
    cells = np.pad(np.zeros((88, 118), np.int8), 1, constant_values=100)
    if not blocks:
        cells[:70, 60:62] = 100
    for row, column in np.ndindex(2 * blocks, 3):
        cells[15 + 40 * row : 35 + 40 * row, 10 + 40 * column : 30 + 40 * column] = 100
    return cells


@pytest.mark.parametrize(
    ("cells", "resolution", "corner", "kind", "words"),
    [
        (walls(True), 0.1, 0, None, ""),
        (100 - np.pad(100 - walls(False), 60), 0.1, -6, None, ""),
        (walls(True), 0.05, 0, "plan does not fit", "leaves b, c, d outside"),
        (walls(True), 0.1, -6, "plan does not fit", "check its resolution and origin"),
        (walls(True), 0.328, 0, "plan does not fit", "in feet"),
        (100 - walls(True), 0.1, 0, "plan does not fit", "negate"),
        (100 - np.pad(walls(False), 9), 0.1, -0.9, "plan does not fit", "negate"),
        (walls(True), 1.0, -50, "plan too large", "may not fit"),
        (walls(True)[:, :100], 0.1, 0, "sensor outside the plan", "leaves out b, c"),
    ],
)
def test_a_plan_that_does_not_fit_the_sensors_is_named_and_not_used(tmp_path, cells, resolution, corner, kind, words):
    write_floor_map(FloorPlan(cells, resolution, (corner, corner, 0)), tmp_path / "plan.yaml")
    site, messages = site_of(floor__map="plan.yaml")
    assert list(messages) == ([kind] if kind else [])
    assert words in messages.get(kind, "")
    assert (site.plans[0] is None) == (kind == "plan does not fit")


def test_ink_on_a_transparent_ground_is_named():
    Image.fromarray(np.dstack([np.zeros((4, 4, 3)), 255 * np.eye(4)]).astype(np.uint8)).save("ink.png")
    fields = "image: ink.png\nresolution: 1\norigin: [0, 0, 0]\nnegate: 0\noccupied_thresh: 0.6\nfree_thresh: 0.2\n"
    with pytest.raises(InputError, match=r"ink\.png is transparent"):
        read_floor_map(saved("plan.yaml", fields))


def rooms_file(corner, side, crs=None, properties=({"name": "den"},)):
    ring = (np.array([[0, 0], [1, 0], [1, 1], [0, 1]]) * side + corner).tolist()
    features = [{"properties": each, "geometry": {"type": "Polygon", "coordinates": [ring]}} for each in properties]
    system = crs and {"type": "name", "properties": {"name": f"urn:ogc:def:crs:EPSG::{crs}"}}
    return saved("rooms.geojson", json.dumps({"features": features, "crs": system}))


def test_web_mercator_is_used_and_another_system_is_refused_by_name():
    # 60° N, 9° E, where the projection doubles lengths.
    (room,) = site_of(floor__rooms=rooms_file((1_001_875.42, 8_399_737.89), 20, 3857), site__origin=[60, 9])[0].rooms
    np.testing.assert_allclose(room.rings[0], [[0, 0], [10, 0], [10, 10], [0, 10]], atol=0.04)
    for code in 3857, 25832:
        with pytest.raises(InputError, match=f"its crs is .*{code}"):
            site_of(floor__rooms=rooms_file((500_000, 6_651_411), 10, code))
    assert site_of(floor__rooms=rooms_file((0, 0), 10, 3857))[1] == {}  # QGIS gives a drawing its project's system.
    assert list(site_of(floor__rooms=rooms_file((900, 0), 10))[1]) == ["rooms far off"]


def test_a_polygon_without_a_name_is_no_room_unless_ids_are_all_there_is():
    site, messages = site_of(floor__rooms=rooms_file(0, 5, properties=[{"id": 1, "name": "den"}, {"id": 300}]))
    assert [room.name for room in site.rooms] == ["den"]
    assert "feature 2 has no name; left out" in messages["not a room"]
    assert site_of(floor__rooms=rooms_file(0, 5, properties=[{"id": 300}]))[0].rooms[0].name == "300"


@pytest.mark.parametrize(
    ("time", "named"),
    [
        ("2025-10-26 02:30:00.5", True),
        ("2025-11-02 1:15:00 AM", True),
        ("2026-04-05T02:10:00", True),
        ("2025-10-26T02:30:00+01:00", False),
        ("2025-10-26T02:30:00Z", False),
        ("2025-10-19 02:30:00", False),
        ("2025-10-26 12:30:00", False),
        ("1761445800", False),
    ],
)
def test_the_hour_that_summer_time_repeats_is_named(time, named):
    assert ("repeated hour" in readings_in(f"time,sensor,value\n{time},a,-70\n")[1].counts) == named


@pytest.mark.parametrize("rows", ["45000.5,45000.51,1,1\n", "45000.5,45000.75,1,1\n45003,45005,2,2\n"])
def test_stops_in_a_spreadsheets_days_are_not_taken_for_seconds(rows):
    with pytest.raises(InputError, match="start:excel"):
        read_truth(saved("stops.csv", "start,end,x,y\n" + rows))
    assert read_truth("stops.csv", "start:excel,end:excel,x,y")["0"].times[0] == 1_678_881_600
    assert read_truth(saved("stops.csv", "start,end,x,y\n45000,45060,1,1\n"))["0"].times[0] == 45_000


@pytest.mark.parametrize(
    "text",
    [
        "entity_id,state,last_changed\na,-70,1970-01-01T00:00:01.000Z\na,unavailable,1970-01-01T00:00:02.000Z\n",
        "Time,TagId,TagRSSI,NodeId\n1,t,-70,a\n",
        "time,gateway,rssi\n1,a,-70\n",
        "time,receiver,gateway,rssi,state\n1,a,g,-70,ok\n",
    ],
)
def test_other_loggers_names_are_known_and_yield_to_the_usual_ones(text):
    (first, *_), faults = readings_in(text)
    assert (first.time, first.ids, first.values[0], faults.counts) == (1, ("a",), -70, {})


@pytest.mark.parametrize(
    ("name", "data", "cause"),
    [
        ("s.json", '[\n  {\n    "id": "a", "x": 1, "y": 2}]', "is JSON"),
        ("s.txt", '{"id":"a","x":1,"y":2}\n', "is JSON"),
        ("s.rds", gzip.compress(b"X\n"), "R data file"),
    ],
)
def test_a_file_that_is_no_table_is_called_what_it_is(name, data, cause):
    with pytest.raises(InputError, match=cause):
        read_sensors(saved(name, data))


@pytest.mark.parametrize(("end", "kept"), [("-7", 3), ("-7\0\0\0", 3), ("-7\n", 4), ("-61", 4)])
def test_a_last_value_that_a_power_cut_shortened_is_left_out(end, kept):
    readings, faults = readings_in(f"time,sensor,value\n1,a,-70\n2,a,-55\n3,a,-80\n4,a,{end}")
    assert (len(readings), faults.counts["cut row"]) == (kept, 4 - kept)
