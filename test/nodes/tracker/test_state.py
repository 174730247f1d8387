"""A tracker that goes on where an earlier one stopped."""

import numpy as np
import pytest
from ros_support import RADIO, TagRig, tag_cloud

from kviff_ros.nodes.common import state
from kviff_ros.nodes.common.state import read_state

PLACES = {"keys": (1.0, 4.5), "cat": (5.0, 1.0)}


@pytest.mark.parametrize("downtime", [6 * 3600.0, -50.0])
def test_after_a_power_cut_resting_tags_are_in_their_places_at_one_reading(graph, tmp_path, monkeypatch, downtime):
    monkeypatch.setattr(state, "FIRST_WAIT", 0.0)
    first = TagRig(graph, {"state_folder": tmp_path}, name="first")
    first.hear(PLACES, 40)
    saved = tmp_path / f"{graph.namespace[1:]}.first.npz"
    session = first.node._session
    graph.until(lambda: not session._unsaved and session._state._writing.done())
    (tmp_path / saved.name.replace("first", "second")).write_bytes(saved.read_bytes())  # The first never gets to exit.

    second = TagRig(graph, {"state_folder": tmp_path}, name="second")
    for number, (name, place) in enumerate(PLACES.items()):
        second.amplitudes.publish(tag_cloud(first.time + downtime + 5 * number, {name: place}, sensors=[4]))
        table = second.table(lambda table, name=name: name in (table.names or ()))
        assert np.linalg.norm(table.positions[table.names.index(name)] - place) < 0.5  # One range leaves a 2.5 m ring.


def test_the_state_is_saved_at_exit_and_that_of_another_site_is_set_aside(graph, tmp_path):
    rig = TagRig(graph, {"state_folder": tmp_path})
    rig.hear(PLACES)
    rig.node.finish()
    (saved,) = tmp_path.glob("*.npz")
    assert "keys" in str(read_state(saved))
    before = saved.read_bytes()

    saved.rename(tmp_path / saved.name.replace("kviff_tracker", "other"))
    other = TagRig(graph, {"state_folder": tmp_path, "sensors.x": [x + 9 for x in RADIO["sensors.x"]]}, name="other")
    assert "another site" in other.faults(0)["state set aside"]
    assert [path.read_bytes() for path in tmp_path.glob("*.npz")] == [before]


@pytest.mark.parametrize(("topic", "listens_to"), [("", []), ("move_tag", ["move_tag"])])
def test_initialpose_can_be_left_to_a_robot(graph, topic, listens_to):
    rig = TagRig(graph, {"topics.initial_pose": topic})
    names = [subscription.topic_name.rpartition("/")[2] for subscription in rig.node.subscriptions]
    assert [name for name in names if name in ("initialpose", "move_tag")] == listens_to
    rig.node.finish()
