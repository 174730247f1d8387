import numpy as np
import pytest
import yaml
from recording_support import LAYOUT, flat, read
from rosbags.rosbag2 import StoragePlugin, Writer
from rosbags.typesys import Stores, get_typestore

from kviff_ros.core.errors import InputError
from kviff_ros.core.faults import Faults
from kviff_ros.core.readings import Readings
from kviff_ros.io.bag import write_bag
from kviff_ros.io.source import read_recording

STORE = get_typestore(Stores.ROS2_JAZZY)
FRAMES = [Readings(t, np.array([t, 0.1]), ("007", "Küche"), np.eye(2, 3)) for t in (0.1, 0.2, 1700000000.123456)]


def message(kind, data):
    if "Array" in kind:
        layout = STORE.types["std_msgs/msg/MultiArrayLayout"]([], 0)
        return STORE.types[f"std_msgs/msg/{kind}"](layout, np.array(data, kind[:7].lower()))
    return STORE.types[f"std_msgs/msg/{kind}"](data)


def cloud(stamp, value, frame="map", **more):
    types = STORE.types
    header = types["std_msgs/msg/Header"](types["builtin_interfaces/msg/Time"](stamp, 0), frame)
    point = {"id": 7, "intensity": value} | more
    fields = [types["sensor_msgs/msg/PointField"](name, 4 * i, 7, 1) for i, name in enumerate(point)]
    data = np.array(list(point.values()), "<f4").view(np.uint8)
    return types["sensor_msgs/msg/PointCloud2"](header, 1, 1, fields, False, len(data), len(data), data, True)


def tf(stamp, parent, child, x, turn=0.0):
    make = {name.rpartition("/")[2]: kind for name, kind in STORE.types.items()}
    pose = make["Transform"](
        make["Vector3"](x, 0.0, 0.0), make["Quaternion"](0.0, 0.0, np.sin(turn / 2), np.cos(turn / 2))
    )
    header = make["Header"](STORE.types["builtin_interfaces/msg/Time"](stamp, 0), parent)
    return make["TFMessage"]([make["TransformStamped"](header, child, pose)])


def record(path, *entries, storage="MCAP"):
    """Write (topic, message) pairs, recorded at 101 s, 102 s and so on."""
    with Writer(path, version=9, storage_plugin=StoragePlugin[storage]) as writer:
        kinds = {topic: entry.__msgtype__ for topic, entry in entries if not isinstance(entry, bytes)}
        connections = {topic: writer.add_connection(topic, kind, typestore=STORE) for topic, kind in kinds.items()}
        for second, (topic, entry) in enumerate(entries, 101):
            data = entry if isinstance(entry, bytes) else STORE.serialize_cdr(entry, entry.__msgtype__)
            writer.write(connections[topic], second * 10**9, data)
    return path


@pytest.mark.parametrize(("storage", "suffix"), [("mcap", "mcap"), ("sqlite3", "db3")])
def test_a_written_bag_reads_back_from_its_folder_or_its_file(tmp_path, storage, suffix):
    write_bag(tmp_path / "bag", FRAMES, "map", storage)
    for path in (tmp_path / "bag", tmp_path / "bag/metadata.yaml", *tmp_path.glob(f"bag/*.{suffix}")):
        assert read(path) == (flat(FRAMES), {})
    assert path.suffix == f".{suffix}"


@pytest.mark.parametrize("storage", ["MCAP", "SQLITE3"])
def test_every_input_type_is_read_in_the_order_recorded(tmp_path, storage):
    bag = record(
        tmp_path / "bag",
        ("/zone/amplitudes", cloud(50, 1.0)),
        ("/zone/single", message("Float32MultiArray", [1, 2, 3])),
        ("/double", message("Float64MultiArray", [0.1, 0.2, 0.3])),
        ("/zone/a", message("Float32", 0.5)),
        ("/zone/c", message("Float64", 0.7)),
        ("/chatter", message("String", "ignored")),
        ("/zone/amplitudes", cloud(20, 2.0)),
        storage=storage,
    )
    topics = {
        "float32_arrays": "single",
        "float64_arrays": "/double",
        "float32": ["a", "", ""],
        "float64": ["", "b", "c"],
    }
    readings, faults = read(bag, LAYOUT.updated({f"topics.{name}": value for name, value in topics.items()}))
    arrays = [(102, None, value) for value in (1, 2, 3)] + [(103, None, value) for value in (0.1, 0.2, 0.3)]
    assert readings == [(50, 7, 1), *arrays, (104, "007", 0.5), (105, "door", 0.7), (20, 7, 2)]
    assert faults == {"missing topic": 1}


def test_bad_messages_are_left_out_and_a_zero_stamp_is_the_recorded_time(tmp_path):
    entries = [cloud(0, 1.0), cloud(5, 2.0, "odom"), b"\0\1\0\0short", cloud(6, 3.0)]
    readings, faults = read(record(tmp_path / "bag", *(("/amplitudes", entry) for entry in entries)))
    assert (readings, faults) == ([(101, 7, 1), (6, 7, 3)], {"zero stamp": 1, "wrong frame": 1, "bad message": 1})


@pytest.mark.parametrize(
    ("topics", "remedy"),
    [
        (["/rssi"], "--set topics.clouds=/rssi"),
        (["/a/amplitudes", "/b/amplitudes"], "--set topics.clouds=/a/amplitudes"),
    ],
)
def test_a_bag_whose_topic_is_not_plain_names_the_setting_that_reads_it(tmp_path, topics, remedy):
    bag = record(tmp_path / "bag", *((topic, cloud(1, 4.0)) for topic in topics))
    with pytest.raises(InputError, match=remedy):
        read(bag)
    assert read(bag, LAYOUT.updated({"topics.clouds": topics[0]})) == ([(1, 7, 4)], {})


@pytest.mark.parametrize("storage", ["mcap", "sqlite3"])
@pytest.mark.parametrize("share", [0.0, 0.5])
def test_a_bag_that_was_cut_short_is_a_clean_error(tmp_path, storage, share):
    write_bag(tmp_path / "bag", FRAMES, "map", storage)
    (file,) = tmp_path.glob("bag/bag*")
    file.write_bytes(file.read_bytes()[: int(share * file.stat().st_size)])
    with pytest.raises(InputError, match="cannot read the bag"):
        read(tmp_path / "bag")


@pytest.mark.parametrize("storage", ["MCAP", "SQLITE3"])
def test_a_sensor_rides_on_a_robot_whose_transforms_come_after_its_cloud(tmp_path, storage):
    bag = record(
        tmp_path / "bag",
        ("/tf", tf(100, "map", "base", 10.0)),
        ("/amplitudes", cloud(101, 1.0, "mast", x=1, y=0, z=2)),
        ("/tf", tf(102, "map", "base", 20.0, np.pi)),
        ("/amplitudes", cloud(103, 2.0, "mast", x=1, y=0, z=2)),
        *[("/chatter", message("String", "ignored"))] * 5,
        ("/tf_static", tf(0, "base", "mast", 0.5)),
        storage=storage,
    )
    faults = Faults()
    (readings,) = read_recording(bag, LAYOUT, faults)
    np.testing.assert_allclose(readings.positions, [[15, 1.5, 2]], atol=1e-12)
    assert faults.counts == {"wrong frame": 1} and "none at 103.000" in faults.messages["wrong frame"]


@pytest.mark.parametrize("storage", ["mcap", "sqlite3"])
def test_a_topic_whose_qos_differs_in_the_metadata_is_read(tmp_path, storage):
    write_bag(tmp_path / "bag", FRAMES, "map", storage)
    metadata = tmp_path / "bag/metadata.yaml"
    content = yaml.safe_load(metadata.read_text())
    times = dict.fromkeys(("deadline", "lifespan", "liveliness_lease_duration"), {"sec": 0, "nsec": 0})  # noqa: RUF024
    qos = dict.fromkeys(("history", "depth", "reliability", "durability", "liveliness"), 1) | times
    (topic,) = content["rosbag2_bagfile_information"]["topics_with_message_count"]
    topic["topic_metadata"]["offered_qos_profiles"] = yaml.dump([qos | {"avoid_ros_namespace_conventions": False}])
    metadata.write_text(yaml.dump(content))
    assert read(tmp_path / "bag") == (flat(FRAMES), {})


def test_tags_survive_a_bag_and_each_sensor_has_its_own_delay(tmp_path):
    write_bag(tmp_path / "bag", [Readings(9.0, np.arange(3.0), ("007", "door", "007"), None, ("a", "b", "c"))], "map")
    found = read_recording(tmp_path / "bag", LAYOUT.updated({"sensors.delay": [0, 0, 0.25]}), Faults())
    assert [(r.time, r.values.tolist(), r.tags) for r in found] == [(8.75, [1], ("b",)), (9, [0, 2], ("a", "c"))]


def test_a_clock_that_is_off_is_corrected_from_the_recorded_times(tmp_path):
    entries = [("/amplitudes", cloud(i + 3600 * (i % 3 == 0), 1.0, id=i % 3)) for i in range(1, 40)]
    readings, faults = read(record(tmp_path / "bag", *entries))
    assert [time for time, _, _ in readings][15:] == list(range(16, 40)) and list(faults) == ["clock offset"]
