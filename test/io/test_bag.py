import numpy as np
import pytest
from recording_support import LAYOUT, flat, read
from rosbags.rosbag2 import StoragePlugin, Writer
from rosbags.typesys import Stores, get_typestore

from kviff_ros.core.errors import InputError
from kviff_ros.core.readings import Readings
from kviff_ros.io.bag import write_bag

STORE = get_typestore(Stores.ROS2_JAZZY)
FRAMES = [Readings(t, np.array([t, 0.1]), ("007", "Küche"), np.eye(2, 3)) for t in (0.1, 0.2, 1700000000.123456)]


def message(kind, data):
    if "Array" in kind:
        layout = STORE.types["std_msgs/msg/MultiArrayLayout"]([], 0)
        return STORE.types[f"std_msgs/msg/{kind}"](layout, np.array(data, kind[:7].lower()))
    return STORE.types[f"std_msgs/msg/{kind}"](data)


def cloud(stamp, value, frame="map"):
    types = STORE.types
    header = types["std_msgs/msg/Header"](types["builtin_interfaces/msg/Time"](stamp, 0), frame)
    fields = [types["sensor_msgs/msg/PointField"](name, 4 * i, 7, 1) for i, name in enumerate(["id", "intensity"])]
    data = np.array([7, value], "<f4").view(np.uint8)
    return types["sensor_msgs/msg/PointCloud2"](header, 1, 1, fields, False, 8, 8, data, True)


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
