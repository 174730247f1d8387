"""ROS 2 bags, in MCAP or SQLite, read and written without ROS."""

import math
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from rosbags.rosbag2 import Reader, StoragePlugin, Writer
from rosbags.typesys import Stores, get_typestore

from kviff_ros.core.errors import InputError
from kviff_ros.core.faults import Faults
from kviff_ros.core.names import TagSpellings, name_matcher
from kviff_ros.core.readings import Readings
from kviff_ros.io.clocks import Delays
from kviff_ros.io.messages.cloud import encode_cloud
from kviff_ros.io.messages.stamps import NANOSECONDS, to_seconds, to_stamp
from kviff_ros.io.messages.stream import CLOUD, TYPES, Input, MessageStream, inputs
from kviff_ros.io.messages.transforms import MOST_FRAMES, WAIT
from kviff_ros.parameters.parameters import DECLARATIONS, Parameters

_STORE = Stores.ROS2_HUMBLE  # The input types are laid out alike in every release, and old bags do not define them.
_TF = "tf2_msgs/msg/TFMessage"


def read_bag(
    path: Path, parameters: Parameters, faults: Faults, progress: Callable[[int, int], None] | None = None
) -> Generator[Readings, None, None]:
    """The readings on the `topics.*` topics in the order recorded, which is how a live node saw them."""
    if path.is_dir() and not (path / "metadata.yaml").exists():
        raise InputError(f"{path} is a folder without metadata.yaml, so not a bag; give a CSV, .mcap or .db3 file")
    delays, known = Delays.of(parameters), name_matcher(parameters.sensors.ids)
    spellings = TagSpellings(parameters.targets.tags, faults)

    def adjusted(readings: Readings) -> Iterator[Readings]:
        ids: Any = readings.ids
        tags: Any = readings.tags
        ids = tuple(map(known, ids)) if ids and isinstance(ids[0], str) else ids
        tags = tuple(spellings.of(tags)) if tags and isinstance(tags[0], str) else tags
        return delays.split(replace(readings, ids=ids, tags=tags))

    with _opened(path) as reader:
        stored = _stored_connections(reader)
        sources = _match(path, {c.topic: c.msgtype for c in stored}, inputs(parameters), faults)
        trees = _trees(stored, sources)
        stream = MessageStream(parameters.global_frame_id, faults, WAIT if trees else 0.0, adjusted)
        # A recorder may find the static transforms late. The earliest of each holds from the start.
        static = _decoded(path, reader, [c for c in trees if _is_static(c.topic)], Faults())
        for message, _, _ in reversed(list(islice(static, MOST_FRAMES))):
            stream.add_transforms(message, static=True)
        static.close()
        connections = [c for c in stored if c.topic in sources and c.msgtype == sources[c.topic].type] + trees
        total = sum(connection.msgcount for connection in connections)
        for done, (message, topic, recorded) in enumerate(_decoded(path, reader, connections, faults), 1):
            if progress is not None:
                progress(done, total)
            if topic in sources:
                stream.add(message, sources[topic], recorded)
            else:
                stream.add_transforms(message, _is_static(topic))
            yield from (arrived.readings for arrived in stream.take(recorded))
        yield from (arrived.readings for arrived in stream.take(math.inf))


def write_bag(path: Path, frames: Iterable[Readings], frame_id: str, storage: str = "mcap") -> None:
    """Write readings as clouds on /amplitudes into a new folder. `storage` is "mcap" or "sqlite3"."""
    store = get_typestore(_STORE)
    types: Any = store.types
    with Writer(path, version=8, storage_plugin=StoragePlugin[storage.upper()]) as writer:
        connection = writer.add_connection("/amplitudes", CLOUD, typestore=store)
        for readings in frames:
            sec, nanosec = to_stamp(readings.time)
            fields, step, data = encode_cloud(readings)
            cloud = types[CLOUD](
                header=types["std_msgs/msg/Header"](types["builtin_interfaces/msg/Time"](sec, nanosec), frame_id),
                height=1,
                width=len(readings.values),
                fields=[types["sensor_msgs/msg/PointField"](*field) for field in fields],
                is_bigendian=False,
                point_step=step,
                row_step=len(data),
                data=np.frombuffer(data, np.uint8),
                is_dense=False,
            )
            writer.write(connection, sec * NANOSECONDS + nanosec, store.serialize_cdr(cloud, CLOUD))


@contextmanager
def _damage_reported(path: Path) -> Iterator[None]:
    """A damaged bag fails in rosbags, SQLite, a decompressor or `struct`, each with errors of its own."""
    try:
        yield
    except Exception as error:
        raise InputError(f"cannot read the bag {path}: {' '.join(str(error).split()):.300}") from None


@contextmanager
def _opened(path: Path) -> Iterator[Reader]:
    with _damage_reported(path):
        reader = Reader(path)
        reader.open()
    try:
        yield reader
    finally:
        reader.close()


def _stored_connections(reader: Reader) -> list[Any]:
    """The topics as the storage files list them. rosbags finds no message of one that metadata.yaml describes
    otherwise, and rosbag2 itself writes the two with different QoS."""
    return [c for storage in getattr(reader.storage, "storages", [reader]) for c in storage.connections]


def _trees(stored: list[Any], sources: Iterable[str]) -> list[Any]:
    """The connections of /tf and /tf_static, and of those in the namespace of an input, where a robot has its own."""
    spaces = {"", *(topic.lstrip("/").rpartition("/")[0] for topic in sources)}
    names = {f"{space}/{name}".lstrip("/") for space in spaces for name in ("tf", "tf_static")}
    return [c for c in stored if c.msgtype == _TF and c.topic.lstrip("/") in names]


def _is_static(topic: str) -> bool:
    return topic.endswith("tf_static")


def _decoded(
    path: Path, reader: Reader, connections: list[Any], faults: Faults
) -> Generator[tuple[Any, str, float], None, None]:
    """Each message with its topic and the time of its recording."""
    store = get_typestore(_STORE)
    for connection, recorded, data in _messages(path, reader, connections):
        try:
            message = store.deserialize_cdr(data, connection.msgtype)
        except Exception:  # Whatever the generated decoder runs into.
            faults.report("bad message", f"{path}: a message on {connection.topic} is not a {connection.msgtype}")
        else:
            yield message, connection.topic, to_seconds(0, recorded)


def _messages(path: Path, reader: Reader, connections: list[Any]) -> Iterator[tuple[Any, int, bytes]]:
    with _damage_reported(path):
        yield from reader.messages(connections) if connections else ()  # To rosbags, none means all.


def _match(path: Path, recorded: dict[str, str], wanted: list[Input], faults: Faults) -> dict[str, Input]:
    """The input that each recorded topic is. A relative name is found in whichever one namespace has it."""
    names = {kind: name for name, kind in TYPES.items()}
    sources, missing = {}, []
    for source in wanted:
        ending = "/" + source.topic.removeprefix("~/").lstrip("/")
        topics = [topic for topic, kind in recorded.items() if kind == source.type]
        found = [topic for topic in topics if "/" + topic.lstrip("/") == ending]
        if not found and not source.topic.startswith("/"):
            found = [topic for topic in topics if topic.endswith(ending)]
        if len(found) > 1:
            raise InputError(f"{path} has {', '.join(found):.200}; choose with --set {names[source.type]}={found[0]}")
        if found:
            sources[found[0]] = source
        elif source.topic not in DECLARATIONS[names[source.type]].default:
            missing.append(f"{source.topic} of type {source.type}")
    if not sources:
        usable = [f"--set {names[kind]}={topic}" for topic, kind in recorded.items() if kind in names]
        remedy = (
            f"its readings may be on {' or '.join(usable):.400}" if usable else "it has no clouds, arrays or floats"
        )
        raise InputError(f"{path} has none of the topics {', '.join(s.topic for s in wanted):.200}; {remedy}")
    if missing:
        faults.report("missing topic", f"{path} has no {', '.join(missing):.400}", len(missing))
    return sources
