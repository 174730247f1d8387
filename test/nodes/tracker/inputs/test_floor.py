"""The floor plan and the rooms through the node."""

import json
import math

import numpy as np
import pytest
from nav_msgs.msg import OccupancyGrid
from PIL import Image
from ros_support import TagRig
from std_msgs.msg import String

from kviff_ros.nodes.common.messages import LATCHED, decode_grid

IN_A_WALL = {"keys": (2.5, 4.0)}


def grid(**changes):
    """Turned by a quarter, so that its rows run west from x = 7. Those from x = 3 to x = 2 are occupied."""
    message, cells = OccupancyGrid(), np.zeros((80, 70), np.int8)
    cells[40:50] = 100
    message.header.frame_id, message.data = changes.pop("frame", "map"), changes.pop("data", cells.ravel().tolist())
    info, turn = message.info, message.info.origin.orientation
    info.height, info.width, info.resolution, info.origin.position.x = 80, 70, 0.1, 7.0
    turn.x, turn.z, turn.w = changes.pop("tilt", 0.0), math.sqrt(0.5), math.sqrt(0.5)
    for name, value in changes.items():
        setattr(info, name, value)
    return message


@pytest.fixture
def map_server(graph):
    publisher = graph.node.create_publisher(OccupancyGrid, graph.name("map"), LATCHED)
    yield publisher
    graph.node.destroy_publisher(publisher)


def test_a_turned_plan_that_was_published_before_the_start_keeps_tags_out_of_its_wall(graph, map_server):
    map_server.publish(grid())
    vague = {"sensors.noise": 5}  # Readings that leave no doubt would be believed over the plan.
    rig, without = TagRig(graph, {**vague, "floor.topic": "map"}), TagRig(graph, vague, name="without")
    shown = graph.collect(OccupancyGrid, "kviff_tracker/floor", LATCHED)
    graph.until(lambda: shown)
    plan = decode_grid(shown[0])
    assert (plan.resolution, *plan.origin) == pytest.approx((0.1, 7.0, 0.0, math.pi / 2), abs=1e-12)
    assert list(shown[0].data) == list(grid().data)
    assert not 2.0 < rig.hear(IN_A_WALL, 3).positions[0, 0] < 3.0
    assert 2.0 < without.table(lambda table: rig.time in table.times).positions[0, 0] < 3.0


def test_bad_grids_are_refused_by_name_and_a_good_one_is_still_taken(graph, map_server):
    rig = TagRig(graph, {"floor.topic": "map"})
    shown = graph.collect(OccupancyGrid, "kviff_tracker/floor", LATCHED)
    for reason, changes in {
        "past the limit": {"width": 2**31, "height": 2**31},
        "has 3 values": {"data": [0, 0, 0]},
        "no free cell": {"data": [-1] * 5600},
        "resolution": {"resolution": math.nan},
        "only about z": {"tilt": 0.5},
        "'odom', but global_frame_id": {"frame": "odom"},
    }.items():
        map_server.publish(grid(**changes))
        values = rig.diagnosed(lambda values, reason=reason: reason in values.get("last bad floor plan", ""))
        assert "no floor plan yet" in values["message"]
    map_server.publish(grid(resolution=0.02))
    assert "no floor plan yet" in rig.diagnosed(lambda values: "plan does not fit" in values)["message"]
    assert len(rig.hear(IN_A_WALL)) == 1
    for _ in range(2):
        map_server.publish(grid())
        rig.diagnosed(lambda values: "no floor plan yet" not in values["message"])
    assert len(shown) == 1  # The same plan is not taken twice.


def test_the_plan_and_the_rooms_lie_beside_the_parameter_file(graph, tmp_path):
    Image.new("L", (8, 7), 254).save(tmp_path / "plan.pgm")
    (tmp_path / "plan.yaml").write_text(
        "{image: plan.pgm, resolution: 1, origin: [-1, -0.5, 0], negate: 0, occupied_thresh: 0.65, free_thresh: 0.2}"
    )
    outline = {"type": "Polygon", "coordinates": [[[0, 0], [3, 0], [3, 6], [0, 6], [0, 0]]]}
    room = {"type": "Feature", "properties": {"name": "Küche"}, "geometry": outline}
    (tmp_path / "rooms.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": [room]}))
    (tmp_path / "params.yaml").write_text("floor: {map: plan.yaml, rooms: rooms.geojson}\ntargets: {tags: [in, out]}")
    rig = TagRig(graph, {}, "--params-file", tmp_path / "params.yaml")
    shown = graph.collect(OccupancyGrid, "kviff_tracker/floor", LATCHED)
    rooms = [graph.collect(String, f"kviff_tracker/target_{tag}/room") for tag in ("in", "out")]
    table = rig.hear({"in": (1.0, 2.0), "out": (5.0, 2.0)}, 3)
    graph.until(lambda: shown and all(len(heard) == 3 for heard in rooms))
    assert dict(zip(table.names, table.rooms, strict=True)) == {"in": "Küche", "out": None}
    assert table.room_probabilities[table.names.index("in")] > 0.9
    assert [heard[-1].data for heard in rooms] == ["Küche", ""]
    assert (shown[0].info.width, shown[0].info.origin.position.y, shown[0].header.frame_id) == (8, -0.5, "map")
