"""The files that kviff setup reads and writes, and what its server refuses."""

import io
import json
import subprocess
import sys

import pytest
from PIL import Image

from kviff_ros.cli.main import main
from kviff_ros.io.formats.parameter_file import load_parameters
from kviff_ros.io.formats.site import read_site
from kviff_ros.nodes.web import pictures, server

SENSORS = "id,x,y,notes\nhall,0,0,behind the coats\nkitchen,6,1,\nbed,3,5,\n"
ROOM = {"name": "Küche", "floor": "", "rings": [[[0, 0], [4, 0], [4, 3]]]}


def sensor(name, x=1.0, floor=""):
    return {"id": name, "x": x, "y": 2.0, "z": 0.0, "floor": floor, "room": ""}


def held(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_floors_sensors_rooms_and_stops_come_back_and_the_tracker_reads_them(client, folder):
    drawing = {
        "floors": [{"name": name, "map": "", "picture": None, "plan": None} for name in ("Cellar", "Attic")],
        "sensors": [sensor("=a;b", floor="Attic"), sensor("0101", floor="Cellar")],
        "rooms": [ROOM | {"floor": "Attic"}],
        "stops": [
            {"start": 1.7e9, "end": 1.7e9 + 30, "x": 1.5, "y": 2.5, "floor": "Cellar", "room": "", "target": "keys"},
            {
                "start": 1.8e9,
                "end": 1.8e9 + 9,
                "x": None,
                "y": None,
                "floor": "Attic",
                "room": "Küche",
                "target": "keys",
            },
        ],
    }
    assert client.edit(lambda site: site.update(drawing))[0] == 200
    assert client.get()["site"] == drawing
    assert client.edit(lambda site: [site[kind].pop() for kind in ("stops", "sensors")])[0] == 200
    assert set(held(folder)) == {"params.yaml", "sensors.csv", "rooms.geojson", "stops.csv"}
    parameters = load_parameters(folder / "params.yaml")
    site = read_site(parameters)
    assert (parameters.sensors.ids, parameters.sensors.scale, site.floors) == (("=a;b",), "db", ("Cellar", "Attic"))
    assert [(room.name, room.floor, room.area) for room in site.rooms] == [("Küche", "Attic", 6.0)]


def test_a_file_made_by_hand_is_left_alone_until_it_changes_and_then_a_copy_stays(client, folder):
    (folder / "sensors.csv").write_text(SENSORS)
    (folder / "params.yaml").write_text("mqtt.host: pi\ntargets.timeout: 90\n")
    client.edit(lambda site: site["rooms"].append(ROOM))
    assert (folder / "sensors.csv").read_text() == SENSORS
    assert 'host: "pi"' in (folder / "params.yaml").read_text()
    client.edit(lambda site: site["sensors"][0].update(x=2.5))
    parameters = load_parameters(folder / "params.yaml")
    assert (parameters.sensors.x, parameters.targets.timeout) == ((2.5, 6, 3), 90)
    assert (folder / "sensors.csv.1.bak").read_text() == SENSORS
    assert "sensors.csv.1.bak" in client.get()["notes"][0]


def test_undo_and_redo_bring_back_the_same_bytes(client, folder):
    states = [held(folder)]
    for change in (lambda site: site["sensors"].append(sensor("a")), lambda site: site["rooms"].append(ROOM)):
        client.edit(change)
        states.append(held(folder))
    for action, state in [("undo", 1), ("undo", 0), ("undo", 0), ("redo", 1), ("redo", 2), ("redo", 2)]:
        client.ask(action, b"")
        assert held(folder) == states[state]


def test_a_broken_or_newer_file_is_never_written_over(client, folder):
    old = client.get()
    (folder / "sensors.csv").write_text("id,x,y\nhall,one,2\n")
    assert "sensors.csv" in client.get()["error"]
    for version in (old["version"], client.get()["version"]):
        assert client.ask("site", json.dumps(old | {"version": version}).encode())[0] == 400
    assert held(folder) == {"sensors.csv": b"id,x,y\nhall,one,2\n"}


def test_a_calibration_follows_its_sensors_and_goes_with_the_last_of_them(client, folder):
    fitted = "sensors: {ids: [a, b], x: [1, 5], y: [2, 2], gain: [2.0, 3.0]}\n"
    (folder / "params.yaml").write_text(fitted)
    client.edit(lambda site: site["sensors"].pop(0))
    assert load_parameters(folder / "params.yaml").sensors.gain == (3.0,)
    assert "Calibrate again" in client.get()["missing"][-1]
    client.edit(lambda site: site["sensors"][0].update(id="c"))
    assert load_parameters(folder / "params.yaml").sensors.gain == (1.0,)


@pytest.mark.parametrize(
    "change",
    [
        {"sensors": [sensor("a"), sensor("a", 2.0)]},
        {"sensors": [sensor("a", "far")]},
        {"sensors": [sensor("")]},
        {"sensors": 7},
        {"floors": []},
        {"rooms": [ROOM | {"rings": [[[0, 0], [1, 1]]]}]},
        {"stops": [{"start": 1}]},
        {"floors": [{"name": "", "map": "../map.yaml", "picture": None}]},
        {"floors": [{"name": "", "map": "", "picture": {"image": "../a.png", "pixel": 1, "origin": [0] * 3}}]},
    ],
)
def test_what_the_other_commands_could_not_read_is_refused_and_changes_nothing(client, folder, change):
    assert client.edit(lambda site: site.update(change))[0] == 400
    assert held(folder) == {}


def test_nothing_is_read_or_written_without_the_token_or_from_another_origin(client, folder, plan_png):
    assert client.ask(f"?token={client.token}", **{"X-Token": ""})[0] == 200
    others = [{"Origin": "http://other.example"}, {"Host": "other.example"}, {"Sec-Fetch-Site": "cross-site"}]
    for headers in [{"X-Token": ""}, {"X-Token": client.token[:-1]}, {"X-Token": "é"}, *others]:
        asked = [
            ("site.json", None),
            ("state.json", None),
            ("image.bin", None),
            ("picture", plan_png[:99]),
            ("undo", b""),
        ]
        assert {client.ask(*request, **headers)[0] for request in asked} == {403}
    assert client.ask("", **{"X-Token": ""})[0] == 403
    assert held(folder) == {}


def test_a_link_out_of_the_folder_is_not_written_through(client, folder):
    outside = folder.with_name("sensors.csv")
    outside.write_text(SENSORS)
    (folder / "sensors.csv").symlink_to(outside)
    status, reason = client.edit(lambda site: site["sensors"].pop())
    assert (status, outside.read_text(), set(held(folder))) == (400, SENSORS, {"sensors.csv"})
    assert b"outside" in reason


def test_a_file_that_is_too_large_or_no_image_is_refused_by_name(client, folder, plan_png, monkeypatch):
    assert b"not a PNG or JPEG" in client.ask("picture", b"%PDF-1.7")[1]
    assert b"damaged" in client.ask("picture", plan_png[:2000])[1]
    assert client.ask("picture", bytes(server.LARGEST_BODY + 1)) == (413, b"That is too large: the limit is 20 MB.\n")
    monkeypatch.setattr(pictures, "MOST_PIXELS", 1_000_000)
    assert b"the limit is 1 million pixels" in client.ask("picture", plan_png)[1]
    assert held(folder) == {}


def test_a_photo_is_turned_upright_shrunk_and_rid_of_its_metadata(client, folder):
    file, exif = io.BytesIO(), Image.Exif()
    exif.update({0x0112: 6, 0x010F: "a phone"})  # The orientation "turned right", and the maker.
    Image.new("RGB", (8192, 100)).save(file, "JPEG", exif=exif)
    with Image.open(folder / json.loads(client.ask("picture", file.getvalue())[1])["image"]) as image:
        assert (image.size, dict(image.getexif())) == ((50, 4096), {})


def test_the_command_names_its_mistakes_and_needs_neither_ros_nor_torch(folder, served, capsys):
    assert main(["setup", str(folder), "--set", f"web.port={served.server.server_address[1]}"]) == 2
    assert main(["setup", str(folder), "--set", "filter.particles=9"]) == 2
    taken, unknown = capsys.readouterr().err.splitlines()
    assert "--set web.port=0" in taken
    assert "params.yaml" in unknown
    imports = "import sys, kviff_ros.editor.page, kviff_ros.nodes.running.live"
    subprocess.run([sys.executable, "-c", f"{imports}; assert not {{'rclpy', 'torch'}} & set(sys.modules)"], check=True)


def test_an_imported_site_opens_and_keeps_its_broker_when_it_is_edited(client, folder):
    config = folder.with_name("config.yaml")
    config.write_text(
        "mqtt: {host: pi}\n"
        "floors:\n"
        "- {id: first, name: First, bounds: [[0, 0, 0], [9, 9, 3]],"
        " rooms: [{name: Den, points: [[0, 0], [4, 0], [4, 3]]}]}\n"
        "- {id: second, name: Second, bounds: [[0, 0, 3], [9, 9, 6]]}\n"
        "nodes:\n"
        "- {name: Den, point: [1, 1, 1], floors: [first]}\n"
        "- {name: Loft, point: [5, 5, 4], floors: [second]}\n"
    )
    assert main(["import", str(config), "--out", str(folder)]) == 0
    before = load_parameters(folder / "params.yaml")
    assert client.edit(lambda site: site["sensors"][1].update(x=6.5))[0] == 200
    assert load_parameters(folder / "params.yaml") == before.updated({"sensors.x": (1, 6.5)})
    assert 'host: "pi"' in (folder / "params.yaml").read_text()
    assert [room["name"] for room in client.get()["site"]["rooms"]] == ["Den"]
