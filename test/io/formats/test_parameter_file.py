import subprocess
import sys
from pathlib import Path

import pytest
import yaml
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from recording_support import saved

from kviff_ros.core.errors import InputError
from kviff_ros.io.formats.parameter_file import load_parameters, read_parameter_values, write_parameters
from kviff_ros.nodes.running.processes import private_domain
from kviff_ros.parameters.declaration import Declaration

AWKWARD = {
    "area": (0.0, -1e-05, 1e12, 5_400_000.123456789),
    "autostart": False,
    "filter.seed": 2**31 - 1,
    "global_frame_id": "true",
    "sensors.ids": ("000000000101", "1e3", "no", 'Kü "che", #1: \\ 🎉', *(f"a long name {i}" for i in range(20))),
    "signal.amplitude": 1e-20,
}


def section(*lines, node="/**"):
    return f"{node}:\n  ros__parameters:\n" + "".join(f"    {line}\n" for line in lines)


def load(folder, text, **options):
    return load_parameters(saved(folder, text, "params.yaml"), **options)


def test_a_file_of_version_1_opens_from_any_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    p = load_parameters(Path(__file__).parents[2] / "release/version_1/edited/params.yaml")
    sensors = zip(*(p[f"sensors.{name}"] for name in ("ids", "x", "z", "gain", "noise")), strict=True)
    assert list(sensors) == [("door", 4, 2.3, 0.5, 4), ("000000000101", 0, 2.3, 1, 5), ("b827eb4521b4", 8, 1.2, 2, 6)]
    assert (p["signal.amplitude"], p["motion.model"], p["map.gain_db"][10]) == (1e-6, "constant_velocity", -3)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_each_value_takes_its_declared_type(tmp_path, encoding):
    text = section(
        "sensors: {ids: [000000000101, 010, 1e3, no, 12:30, Küche], noise: 1e-3}",
        "area: [0, 0, 10.5, 8]",
        "motion.noise: 10",
        "filter:",
        "targets.initial_state: []",
        "use_sim_time: true",
    )
    p = load(tmp_path, text.replace("\n", "\r\n").encode(encoding))
    assert p["sensors.ids"] == ("000000000101", "010", "1e3", "no", "12:30", "Küche")
    assert repr((p["sensors.noise"], p["area"], p["motion.noise"])) == "((0.001,), (0.0, 0.0, 10.5, 8.0), 10.0)"


@pytest.mark.parametrize(
    ("node", "seed"), [("/a/left", 2), ("/a/right", 3), ("/b/left", 1), ("/b/c/deep", 4), ("deep", 4), ("/a/b/x", 1)]
)
def test_a_node_gets_the_sections_that_match_its_name(tmp_path, node, seed):
    names = ["/**", "/a/*", "/a/right", "/**/deep"]
    text = "".join(section(f"filter.seed: {number}", node=name) for number, name in enumerate(names, 1))
    assert load(tmp_path, text, node=node)["filter.seed"] == seed


@pytest.mark.parametrize("name", ["kviff_tracker", "/zone/renamed", "/**/kviff_tracker"])
def test_the_one_tracker_of_a_file_is_found_among_other_nodes(tmp_path, name):
    text = section("filter.particles: 9") + section("filter.seed: 7", node=name) + section("autostart: 3", node="amcl")
    assert [load(tmp_path, text)[name] for name in ("filter.particles", "filter.seed")] == [9, 7]


def test_a_node_can_have_parameters_of_its_own(tmp_path):
    path = saved(tmp_path, section("speed: 2", "use_sim_time: true"))
    extra = [Declaration("speed", float, 1.0, ""), Declaration("use_sim_time", bool, False, "")]
    assert read_parameter_values(path, "/kviff_player", extra) == {"speed": 2.0, "use_sim_time": True}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (section("filter:", "  partcles: 5"), "line 4: unknown parameter .* filter.particles"),
        (section("sensors.noise: .nan"), "line 3: each value of sensors.noise must be a number from"),
        (section("future: 1", "format_version: 2"), "line 4: format_version 2 needs a newer kviff_ros"),
        (section("targets.initial_state: [[1, 2]]"), "line 3: .* flat list"),
        (section("area: [1, 2"), "not YAML"),
        ("/**:\n\tros__parameters: 1\n", "line 2: .* not tabs"),
        (section("filter.seed:\xa01", "autostart: true"), "line 3: .* no-break space"),
        (section("autostart: true") + "  area: []\n", "line 4: area must be indented under ros__parameters"),
        (section("filter.seed: 1", node="a") + section("filter.seed: 2", node="b"), "/a, /b; choose one with --node"),
        ("a: " + "{a: " * 100_000, "20 levels"),
        ("time,sensor,value\n1,a,2\n", "holds `name: value` lines"),
        ("", "holds no parameters"),
    ],
    ids=range(12),
)
def test_a_mistake_is_refused_with_its_place(tmp_path, text, message):
    with pytest.raises(InputError, match=f"params.yaml.*{message}"):
        load(tmp_path, text)


def test_a_python_tag_runs_nothing(tmp_path):
    with pytest.raises(InputError, match=r"filter\.seed must be"):
        load(tmp_path, section(f"filter.seed: !!python/object/apply:os.mkdir [{tmp_path / 'made'}]"))
    assert not (tmp_path / "made").exists()


def test_lists_that_follow_one_sensors_file_are_joined_by_id_to_another(tmp_path):
    saved(tmp_path, "id,x,y\na,0,0\nb,1,1\n", "own.csv")
    other = saved(tmp_path, "id,x,y\nb,5,5\na,6,6\n", "other.csv")
    p = load(tmp_path, section("sensors: {file: own.csv, gain: [1, 2]}"), overrides={"sensors.file": str(other)})
    assert (p["sensors.ids"], p["sensors.gain"], p["sensors.x"]) == (("a", "b"), (1, 2), (6, 5))


def test_a_written_file_reads_back_here_and_in_a_yaml_library(tmp_path):
    path = tmp_path / "params.yaml"
    write_parameters(path, {**AWKWARD, "topics.clouds": (), "sensors.z": ()})
    assert read_parameter_values(path) == {**AWKWARD, "topics.clouds": (), "format_version": 1}
    plain = yaml.safe_load(path.read_text("utf-8"))["/**"]["ros__parameters"]
    assert (plain["area"], plain["sensors"]["ids"]) == (list(AWKWARD["area"]), list(AWKWARD["sensors.ids"]))


def test_ros_reads_a_written_file_to_the_same_values(tmp_path):
    pytest.importorskip("rclpy")
    write_parameters(tmp_path / "params.yaml", AWKWARD)
    script = (
        "import rclpy; rclpy.init()\n"
        "node = rclpy.create_node('any', automatically_declare_parameters_from_overrides=True)\n"
        f"values = [node.get_parameter(name).value for name in {list(AWKWARD)}]\n"
        "print(ascii([v if isinstance(v, (str, int, float)) else tuple(v) for v in values]))"
    )
    command = [sys.executable, "-c", script, "--ros-args", "--params-file", tmp_path / "params.yaml"]
    with private_domain():
        output = subprocess.run(command, capture_output=True, text=True, timeout=60, check=True)
    assert output.stdout.splitlines()[-1] == ascii(list(AWKWARD.values()))


PIECES = [
    "/**",
    "ros__parameters",
    "filter",
    "seed",
    "area",
    "sensors.file",
    "1",
    "&a ",
    "*a",
    "~",
    "!!x ",
    "---",
    "- ",
]


@settings(derandomize=True, database=None, deadline=None, max_examples=300, suppress_health_check=list(HealthCheck))
@given(st.binary(max_size=60) | st.lists(st.sampled_from([*PIECES, ": ", ": ", "  ", *"\n\n[]{},\"'?"])).map("".join))
def test_any_bytes_give_parameters_or_a_clean_error(tmp_path, content):
    try:
        assert load(tmp_path, content)["filter.particles"] == 500
    except InputError as error:
        assert "\n" not in str(error)


def test_the_floors_files_move_with_the_parameter_file(tmp_path, monkeypatch):
    (tmp_path / "site/out").mkdir(parents=True)
    monkeypatch.chdir(tmp_path)
    given = load_parameters(None, {"floor.map": "site/floor.yaml", "floor.rooms": "site/out/rooms.geojson"})
    write_parameters("site/out/params.yaml", given)
    moved = (tmp_path / "site").rename(tmp_path / "moved").resolve()
    floor = load_parameters("moved/out/params.yaml", {"floor.rooms": "other.geojson"}).floor
    assert (floor.map, floor.rooms) == (str(moved / "floor.yaml"), str(moved.parent / "other.geojson"))


def test_the_bridges_parameters_may_share_the_file(tmp_path):
    path = saved(tmp_path, "/**:\n  ros__parameters:\n    mqtt.port: 1884\n    motion.noise: 2\n")
    assert load_parameters(path).motion.noise == 2
