"""Floors and rooms in every kind of file."""

import csv
import json
from dataclasses import replace

import numpy as np
import pytest
from live_support import table

from kviff_ros.cli import options
from kviff_ros.cli.main import main
from kviff_ros.cli.scorecard import Scorecard
from kviff_ros.core.errors import InputError
from kviff_ros.core.estimate import TargetTable
from kviff_ros.core.faults import Faults
from kviff_ros.io.formats.floor_map import write_floor_map
from kviff_ros.io.formats.floors import floor_speller
from kviff_ros.io.formats.parameter_file import inline_sensors, load_parameters, write_parameters
from kviff_ros.io.formats.rooms import read_rooms, write_rooms
from kviff_ros.io.formats.sensors import read_sensors
from kviff_ros.io.formats.site import read_site
from kviff_ros.io.formats.tracks import tracks_writer
from kviff_ros.io.formats.truth import read_truth
from kviff_ros.io.formats.writers import write_sensors, write_truth
from kviff_ros.models.floor_plan import FloorPlan
from kviff_ros.models.rooms import Room
from kviff_ros.parameters.parameters import Parameters
from kviff_ros.plots.scene.history import Moment

SENSORS = "id,x,y,Storey,room\na,1,1,-1,cellar\nb,4,1,01,\nc,1,4,1.0,hall\n"
SQUARE = [np.array([[0.0, 0], [5, 0], [5, 5], [0, 5]])]


def saved(folder, text, name="sensors.csv"):
    (folder / name).write_text(text)
    return folder / name


def site_with(folder, rooms=(), sensors=SENSORS, **values):
    values = {name.replace("__", "."): value for name, value in values.items()}
    if rooms:
        write_rooms([Room(name, SQUARE, floor) for name, floor in rooms], folder / "rooms.geojson")
        values["floor.rooms"] = str(folder / "rooms.geojson")
    faults = Faults()
    return read_site(load_parameters(None, {"sensors.file": str(saved(folder, sensors)), **values}), faults), faults


def test_a_floor_keeps_its_first_spelling_and_is_written_back_so(tmp_path):
    layout = read_sensors(saved(tmp_path, SENSORS))
    assert (layout["sensors.floor"], layout["sensors.room"]) == (("-1", "01", "01"), ("cellar", "", "hall"))
    write_sensors(tmp_path / "again.csv", Parameters(layout))
    assert (tmp_path / "again.csv").read_text().splitlines()[:2] == ["id,x,y,floor,room", "a,1.0,1.0,-1,cellar"]
    assert read_sensors(tmp_path / "again.csv") == layout


@pytest.mark.parametrize("text", ["id\na\nb\n", "id,ssid\na,home\nb,work\n", "Our access points\r\nName\r\na\r\nb"])
def test_ids_alone_choose_among_the_sensors_that_the_parameters_place(tmp_path, text):
    assert read_sensors(saved(tmp_path, text)) == {"sensors.ids": ("a", "b")}
    placed = {"sensors.ids": ["b", "c", "a"], "sensors.x": [2, 3, 1], "sensors.y": [0, 0, 0]}
    assert inline_sensors(placed | {"sensors.file": "sensors.csv"}, tmp_path)["sensors.x"] == (1, 2)
    with pytest.raises(InputError, match="do not say where 'a' is"):
        inline_sensors(placed | {"sensors.ids": ["b", "c", "d"], "sensors.file": "sensors.csv"}, tmp_path)


def test_limits_floors_and_each_floors_map_follow_their_sensor(tmp_path):
    saved(tmp_path, "id,x,y\nb,1,1\n")
    fitted = {"sensors.ids": ["a", "b"], "sensors.floor": ["0", "1"], "floor.names": ["0", "1"]}
    fitted |= {"sensors.limit": [-90, -80], "sensors.smoothing": [15, 0], "sensors.reception": [0.5, 0.25]}
    fitted |= {"map.origin": [0, 0], "map.shape": [2, 2], "map.gain_db": range(16), "sensors.file": "sensors.csv"}
    joined = Parameters(inline_sensors(fitted, tmp_path))
    assert (joined.sensors.floor, joined.sensors.limit, joined.sensors.smoothing) == (("1",), (-80,), (0,))
    assert joined.map.gain_db == tuple(range(8, 16))


def test_a_walk_has_the_floor_of_its_nearest_row(tmp_path):
    text = "time,x,y,level\n0,0,0,1\n1,2,0,2.0\n2,4,0,\n"
    (path,) = read_truth(saved(tmp_path, text), spelt=floor_speller(["01", "2"])).values()
    floors, rooms = path.labels_at(np.array([-5, 0.4, 0.6, 2]))
    assert (floors.tolist(), rooms.tolist(), path.rooms) == (["", "01", "2", ""], [""] * 4, None)


@pytest.mark.parametrize(
    "text",
    [
        "start,end,target,room\n0,6,t,hall\n5,10,t,hall\n20,30,t,den\n",
        "start,end,target,x,y,room\n20,30,t,,,den\n0,10,t,,,hall\n",
    ],
)
def test_a_stop_may_name_only_a_room(tmp_path, text):
    truth = read_truth(saved(tmp_path, text))
    write_truth(tmp_path / "again.csv", truth)
    times = np.array([8.0, 15, 30])
    for path in truth["t"], read_truth(tmp_path / "again.csv")["t"]:
        assert path.labels_at(times)[1].tolist() == ["hall", "", "den"]
        assert path.covers(times).tolist() == [True, False, True]
        assert np.isnan(path.at(times)).all()


def test_rooms_and_plans_find_their_floors_however_those_are_spelt(tmp_path):
    write_floor_map(FloorPlan(np.zeros((6, 6), np.int8), 1.0, (0, 0, 0)), tmp_path / "up.yaml")
    rooms = [("den", "1"), ("cellar", ""), ("loft", "2")]
    site, faults = site_with(tmp_path, rooms, floor__maps=[f"1={tmp_path}/up.yaml"])
    assert site.floors == ("-1", "01")
    assert [plan is not None for plan in site.plans] == [False, True]
    assert [(room.name, room.floor) for room in site.rooms] == [("den", "01"), ("cellar", "-1")]
    assert "'loft' is on the floor '2', which no sensor or plan has" in faults.messages["unknown floor"]
    with pytest.raises(InputError, match="--floor=-1=FILE for each plan"):
        site_with(tmp_path, floor__map=str(tmp_path / "up.yaml"))


def test_rooms_on_floors_are_not_stacked_in_silence_where_the_sensors_have_none(tmp_path):
    site, faults = site_with(tmp_path, [("den", "0"), ("loft", "1")], "id,x,y\na,1,1\n")
    assert [room.floor for room in site.rooms] == ["", ""]
    assert "give the sensors file a column floor" in faults.messages["unknown floor"]


def test_a_level_in_geojson_may_be_a_number(tmp_path):
    geometry = {"type": "Polygon", "coordinates": [SQUARE[0].tolist()]}
    text = json.dumps({"properties": {"name": "den", "Level": 0}, "geometry": geometry})
    assert read_rooms(saved(tmp_path, text, "rooms.geojson"))[0].floor == "0"


def test_each_floors_files_move_with_the_parameter_file_and_are_never_overwritten(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "out").mkdir()
    write_floor_map(FloorPlan(np.zeros((6, 6), np.int8), 1.0, (0, 0, 0)), tmp_path / "up.yaml")
    flags = type("Flags", (), {"floor": ["G/F=down.yaml", "1=up.yaml"], "set": [("floor.pictures", "photo.yaml")]})
    write_parameters("out/params.yaml", options.overrides(flags))
    assert '["G/F=../down.yaml", "1=../up.yaml"]' in (tmp_path / "out/params.yaml").read_text()
    floor = load_parameters("out/params.yaml").floor
    assert (floor.maps[1], floor.pictures) == (f"1={tmp_path}/up.yaml", (f"{tmp_path}/photo.yaml",))
    saved(tmp_path, "time,sensor,value,x,y\n0,a,1,0,0\n", "readings.csv")
    assert main(["track", "readings.csv", "--params", "out/params.yaml", "--out", "up.pgm"])
    assert "would overwrite the input" in capsys.readouterr().err


def test_tracks_have_the_floor_as_the_sensors_spell_it(tmp_path):
    parameters = Parameters(read_sensors(saved(tmp_path, SENSORS)) | {"site.origin": [50, 14]})
    table = TargetTable.of([0, 1], np.full((2, 5), 2.0), np.ones((2, 4, 4)), 0.0, ["a;=4+4", "b"])
    for name in "tracks.csv", "tracks.geojson":
        with tracks_writer(tmp_path / name, parameters) as write:
            write(replace(table, floors=["-1", "01"], inside=np.array([0.25, 1])))
    lines = (tmp_path / "tracks.csv").read_text().splitlines()
    assert [row[-3:] for row in csv.reader(lines)][:2] == [["strength", "inside", "floor"], ["2.0", "0.25", "-1"]]
    assert ',"a;=4+4",' in lines[1]
    assert json.loads((tmp_path / "tracks.geojson").read_text())["features"][1]["properties"]["floor"] == ["01"]


@pytest.mark.parametrize("names", [None, ["t"]])
def test_floors_and_rooms_are_scored_where_the_truth_has_them(tmp_path, names):
    scores = Scorecard(read_truth(saved(tmp_path, "start,end,target,room,floor\n0,3,t,den,1\n")))
    said = [("1", "den"), ("1", None), ("1", "hall"), ("0", "hall"), ("0", "past the truth")]
    updates = [Moment(t, table(names, [(0, 0)], t, floors=[f], rooms=[r])) for t, (f, r) in enumerate(said)]
    list(scores.scored(updates))
    assert scores.overlaps
    assert scores.lines(counting=False)[-2:] == ["right floor: 75.0%", "right room: 25.0%"]
