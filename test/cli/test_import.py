import pytest

from kviff_ros.cli.main import main
from kviff_ros.io.formats.parameter_file import load_parameters, read_parameter_values
from kviff_ros.io.formats.site import read_site
from kviff_ros.parameters.bridge_declarations import MQTT

CONFIG = """\
mqtt: {host: broker.lan, ssl: true, username: me, password: hunter2}
gps: {latitude: 50.2, longitude: 12.9, rotation: 0}
away_timeout: 90
locators: {}
floors:
  - name: Top Floor
    bounds: [[0, 0, 0], [8, 6, 2.5]]
    rooms:
      - {name: Küche, points: [[0, 0], [4, 0], [4, 6], [0, 6], [0, 0]]}
      - {name: Sketch, points: [[1, 1]]}
  - id: cellar
    bounds: [[-1, 0, -2.5], [8, 5, 0]]
    rooms:
nodes:
  - {name: Küche, point: [1, 1, 1.5], floors: [top_floor]}
  - {name: Back Stairs, point: [7, 5, 0], floors: [Cellar, top_floor]}
  - {name: Boiler, id: 0101, point: [7, 1, -1]}
  - {name: Car, point: [-5, 0, 0], stationary: false}
  - {name: Spare}
devices:
  - id: "irk:*"
  - name: Wallet
"""


@pytest.fixture
def config(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "config.yaml").write_text(CONFIG, encoding="utf-8")
    return tmp_path / "config.yaml"


def test_a_companion_configuration_becomes_a_site(config, capsys):
    assert main(["import", "config.yaml", "--out", "home"]) == 0
    parameters = load_parameters("home/params.yaml")
    sensors, site = parameters.sensors, read_site(parameters)
    assert sensors.ids == ("k_che", "back_stairs", "0101")
    assert (sensors.x, sensors.z, sensors.floor) == ((1, 7, 7), (1.5, 0, -1), ("top_floor", "top_floor", "cellar"))
    assert site.floors == ("cellar", "top_floor")
    assert [(room.name, room.floor, room.area) for room in site.rooms] == [("Küche", "top_floor", 24)]
    assert (parameters.area, parameters.site.origin) == ((-1, 0, 8, 6), (50.2, 12.9))
    assert (parameters.targets.tags, parameters.targets.timeout, parameters.targets.height) == (("irk:*",), 90, -1.5)
    values = read_parameter_values("home/params.yaml", extra=MQTT)
    assert (values["mqtt.host"], values["mqtt.tls"], values["mqtt.username"]) == ("broker.lan", True, "me")
    said = "".join(capsys.readouterr())
    assert [word for word in ("Sketch", "Car", "Spare", "Wallet", "locators", "password") if word not in said] == []
    assert "hunter2" not in said + (config.parent / "home/params.yaml").read_text()


def test_nothing_is_written_over_an_edited_site(config, capsys):
    for _ in range(2):
        assert main(["import", "config.yaml", "--out", "."]) == 0
    (config.parent / "sensors.csv").unlink()
    (config.parent / "params.yaml").write_text("edited")
    assert main(["import", "config.yaml", "--out", "."]) == 2
    assert "params.yaml exists and differs" in capsys.readouterr().err
    assert sorted(path.name for path in config.parent.iterdir()) == ["config.yaml", "params.yaml", "rooms.geojson"]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("nodes:", "receivers:", "lists no `nodes`"),
        ("[7, 1, -1]", "[7, one]", "the node 0101 needs numbers"),
        ("Back Stairs", "Kéche", "two nodes are both k_che"),
        ("Back Stairs", "厨房", "needs an id"),
        ("  - {name: Spare}", "  - spare", "each entry of `nodes`"),
        ("hunter2}", "hunter2", "this is not YAML"),
    ],
)
def test_a_broken_configuration_is_refused_with_the_cause(config, capsys, old, new, message):
    config.write_text(CONFIG.replace(old, new), encoding="utf-8")
    assert main(["import", "config.yaml", "--out", "home"]) == 2
    assert message in capsys.readouterr().err
    assert not (config.parent / "home").exists()


@pytest.mark.parametrize("flag", ["--sensors", "--params"])
def test_given_as_another_file_it_points_to_the_command(config, capsys, flag):
    assert main(["track", "readings.csv", flag, "config.yaml", "--scale", "db", "--out", "tracks.csv"]) == 2
    assert "kviff import config.yaml" in capsys.readouterr().err
