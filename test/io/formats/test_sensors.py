import pytest
from recording_support import saved

from kviff_ros.core.errors import InputError
from kviff_ros.core.faults import Faults
from kviff_ros.io.formats.parameter_file import inline_sensors
from kviff_ros.io.formats.sensors import read_sensors

CALIBRATED = {
    "sensors.ids": ["a", "b", "Дверь"],
    "sensors.x": [0, 0, 0],
    "sensors.y": [0, 0, 0],
    "sensors.z": [1, 2, 3],
    "sensors.gain": [10, 20, 60],
    "sensors.noise": [4],
    "sensors.delay": [20, 20, 5],
    "map.visits": [0.5, 1],
    "topics.float32": ["ta", "tb", "tc"],
    "map.gain_db": [1, 1, 2, 2, 3, 3],
    "sensors.file": "file.csv",
}


@pytest.mark.parametrize(
    "text",
    [
        "id,x,y\n000000000101,1.5,2\n1e3,-3,4\n",
        "Site plan\nY (m);Sensor;X (m);Note\n2;000000000101;1,5;by the door\n# 9;old;9;\n4;1e3;-3;\n",
        "id,x,y\n000000000101,1.5,2\n1e3,-3,4\n1e3,-3,4\nTotal,-1.5,6\n",
    ],
)
def test_ids_stay_text(tmp_path, text):
    expected = {"sensors.ids": ("000000000101", "1e3"), "sensors.x": (1.5, -3), "sensors.y": (2, 4)}
    assert read_sensors(saved(tmp_path, text)) == expected


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("a,1,2\na,1,3", "line 3: the sensor 'a' is listed twice"),
        ("a,1,2\nfront door,,", "line 3: the sensor 'front door' needs a finite x and y"),
        ("a,nan,2", "line 2"),
        ("a,1,5,2,5", "line 2: the row has 5 cells"),
        ("", "lists no sensors"),
        ("\n".join(f"s{i},0,0" for i in range(4097)), "limit of 4096"),
    ],
    ids=range(6),
)
def test_no_sensor_is_dropped_or_guessed(tmp_path, rows, message):
    with pytest.raises(InputError, match=message):
        read_sensors(saved(tmp_path, "id,x,y\n" + rows))


@pytest.mark.parametrize("encoding", ["utf-8", "cp1251"])
def test_a_file_on_top_of_a_calibration_is_joined_by_id(tmp_path, encoding):
    saved(tmp_path, "id,x,y\nnew,9,9\nДверь,3,30\na,1,10\n".encode(encoding))
    faults = Faults()
    assert inline_sensors(CALIBRATED, tmp_path, faults) == {
        "sensors.ids": ("a", "Дверь", "new"),
        "sensors.x": (1, 3, 9),
        "sensors.y": (10, 30, 9),
        "sensors.z": (1, 3, 0),
        "sensors.gain": (10, 60, 20),
        "sensors.noise": [4],
        "sensors.delay": (20, 5, 0),
        "map.visits": [0.5, 1],
        "topics.float32": ("ta", "tc", ""),
        "map.gain_db": (1, 1, 3, 3, 0, 0),
    }
    assert "adds new" in faults.messages["sensor without calibration"]


def test_a_file_of_another_site_is_not_joined_to_a_calibration(tmp_path):
    saved(tmp_path, "id,x,y\np,1,1\nq,2,2\nr,3,3\n")
    with pytest.raises(InputError, match="has 'p' where they have 'a'"):
        inline_sensors(CALIBRATED, tmp_path)
