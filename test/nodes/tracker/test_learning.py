"""A node that learns, and the service that saves what it has learnt."""

import numpy as np
import pytest
from ros_support import RADIO, TagRig, levels
from std_srvs.srv import Trigger

from kviff_ros.core.readings import Readings
from kviff_ros.io.formats.parameter_file import load_parameters
from kviff_ros.nodes.common.messages import readings_cloud

BARE = {name: RADIO[name] for name in ("sensors.ids", "sensors.x", "sensors.y", "sensors.scale", "max_delay")}
GAINS = np.array([6, -5, 0, 4, -6, 2, -3, 5, -3.0])  # dB


def save(graph, name="kviff_tracker"):
    return graph.call(Trigger, f"{name}/save")


def walk(rig, frames, gains):
    """Twelve tags on paths that cover the site. Returns the median error at the end."""
    names = tuple(f"tag{n}" for n in range(12))
    ids, tags = tuple(RADIO["sensors.ids"]) * 12, tuple(np.repeat(names, 9).tolist())
    for _ in range(frames):
        rig.time += 1
        places = 3 + 2.8 * np.sin(np.arange(24).reshape(12, 2) ** 2 + rig.time * np.array([0.17, 0.23]))
        values = np.concatenate([levels(place, [int(rig.time), n]) + gains for n, place in enumerate(places)])
        rig.amplitudes.publish(readings_cloud(Readings(rig.time, values, ids, tags=tags), "map"))
    table = rig.table(lambda table: rig.time in table.times)
    return np.median(np.linalg.norm(table.positions - places[[names.index(name) for name in table.names]], axis=1))


def test_from_sensors_and_a_scale_it_tracks_at_once_learns_the_gains_and_saves_them(graph, tmp_path, monkeypatch):
    monkeypatch.setenv("ROS_HOME", str(tmp_path))
    rig = TagRig(graph, {"state_folder": tmp_path}, site=BARE)
    assert "nothing has been learnt" in save(graph).message
    assert walk(rig, 1, GAINS) < 3
    assert rig.set("motion.noise", 0.75).successful
    before = walk(rig, 25, GAINS)
    rig.diagnosed(lambda values: values["calibration"].startswith("learnt"))
    assert walk(rig, 5, GAINS) < min(before / 2, 0.6)

    file = tmp_path / "kviff" / f"{graph.namespace[1:]}.kviff_tracker.yaml"
    assert save(graph).message == f"saved {file}"
    saved = load_parameters(file)
    gains = 10 * np.log10(saved.sensors.gain)
    assert gains - gains.mean() == pytest.approx(GAINS, abs=2)
    assert saved.motion.noise == 0.75
    again = TagRig(graph, {}, "--params-file", file, "-r", "amplitudes:=other", site={}, name="again")
    assert again.diagnosed()["calibration"] == "given"

    rig.node.finish()
    learnt = (tmp_path / file.name).with_suffix(".npz").read_bytes()
    for name in ("restarted", "calibrated"):
        (tmp_path / f"{graph.namespace[1:]}.{name}.npz").write_bytes(learnt)
    restarted = TagRig(graph, {"state_folder": tmp_path}, site=BARE, name="restarted")
    assert restarted.diagnosed()["calibration"].startswith("learnt")
    gains = 10 * np.log10(restarted.node._session.tracker.parameters.sensors.gain)
    assert gains - gains.mean() == pytest.approx(GAINS, abs=2)
    calibrated = TagRig(graph, {"state_folder": tmp_path}, name="calibrated")
    assert "now one is given" in calibrated.faults(0)["state set aside"]


def test_a_swapped_receiver_is_named_and_its_new_gain_is_saved(graph, tmp_path):
    rig = TagRig(graph, {"save_file": tmp_path / "learnt.yaml"})
    walk(rig, 10, 0.0)
    walk(rig, 60, -12.0 * (np.arange(9) == 4))
    assert rig.diagnosed()["relearnt sensors"] == "s4"
    assert save(graph).success
    gains = 10 * np.log10(load_parameters(tmp_path / "learnt.yaml").sensors.gain)
    assert gains == pytest.approx(-12.0 * (np.arange(9) == 4), abs=3)


def test_saving_replaces_its_own_file_and_no_other(graph, tmp_path):
    file = tmp_path / "params.yaml"
    file.write_text("# Mine.\nmotion.noise: 2\n")
    rig = TagRig(graph, {"save_file": file})
    assert "holds something else" in save(graph).message
    assert file.read_text() == "# Mine.\nmotion.noise: 2\n"
    file.unlink()
    for noise in (0.25, 0.75):
        assert rig.set("motion.noise", noise).successful
        assert save(graph).success
        assert load_parameters(file) == rig.node._session.tracker.parameters
    assert [path.name for path in tmp_path.iterdir()] == ["params.yaml"]
    TagRig(graph, {"save_file": file / "below.yaml"}, name="second")
    response = save(graph, "second")
    assert (response.success, response.message[:12]) == (False, "cannot write")
