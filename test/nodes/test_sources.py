"""The simulator and the player."""

import csv

import numpy as np
import pytest
from geometry_msgs.msg import PoseArray
from nav_msgs.msg import Odometry
from rclpy.qos import qos_profile_sensor_data
from ros_support import RADIO, SENSORS, SITE, TIMEOUT, Rig, amplitudes, levels, positions, seconds_of
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import PointCloud2
from visualization_msgs.msg import MarkerArray

from kviff_ros.cli.main import main
from kviff_ros.io.formats.parameter_file import write_parameters
from kviff_ros.nodes.common.messages import decode_targets
from kviff_ros.nodes.sources import source
from kviff_ros.nodes.sources.player import PlayerNode
from kviff_ros.nodes.sources.scenario_file import write_scenario_file
from kviff_ros.nodes.sources.simulator import SimulatorNode
from kviff_ros.nodes.tracker import diagnostics
from kviff_ros.nodes.tracker.node import TrackerNode
from kviff_ros.scenarios import NAMES
from kviff_ros.tracking.tracker import Tracker


@pytest.mark.parametrize("name", [name for name in NAMES if name not in ("tags", "home")])
def test_a_scenario_over_ros_gives_the_offline_tracks_with_truth_and_particles(graph, tmp_path, name):
    scenario, _ = write_scenario_file(tmp_path / "params.yaml", name, 3)
    run = scenario.simulate(3)
    tracker = Tracker(run.parameters)
    offline = [estimate for readings in run.readings[:8] for estimate in tracker.feed(readings)]

    graph.start(TrackerNode, {"max_delay": 1000}, "--params-file", tmp_path / "params.yaml")
    graph.start(SimulatorNode, {"scenario": name, "seed": 3, "rate": 100})
    poses, truth = graph.collect(PoseArray, "kviff_tracker/poses"), graph.collect(PoseArray, "truth")
    particles = graph.collect(PointCloud2, "kviff_tracker/particles")
    graph.until(lambda: min(len(poses), len(particles), len(truth)) >= 8)

    assert len(offline) == 8
    for estimate, found, true, dots in zip(offline, poses, truth, particles, strict=False):
        assert found.header == true.header == dots.header
        assert positions(found).tolist() == [target.position.tolist() for target in estimate.targets]
        assert dots.width == run.parameters["filter.particles"] * len(estimate.targets)
        expected = np.array([path.at(np.array([estimate.time]))[0] for path in run.truth.values()])
        assert positions(true) == pytest.approx(expected[np.isfinite(expected[:, 0])])


def test_a_simulator_that_waits_for_the_truths_listeners_gives_late_ones_the_first_frame(graph):
    rig = Rig(graph, site={})
    graph.start(SimulatorNode, {"wait_for_truth": True, "rate": 100})
    truth = graph.collect(PoseArray, "truth")
    rig.diagnosed(lambda values: values[f"publishers on {graph.name('amplitudes')}"] == "2")
    values = rig.diagnosed()  # A second after the one that would have started the run.
    assert values["messages"] == "0"
    assert [values[f"subscribers on {graph.name('kviff_tracker')}/{name}"] for name in ("poses", "markers")] == [
        "1",
        "0",
    ]
    drawn = graph.collect(MarkerArray, "truth_markers")
    graph.until(lambda: truth and drawn and rig.poses)
    assert [seconds_of(first) for first in (truth[0], drawn[0].markers[0], rig.poses[0])] == [0.1] * 3


def test_a_best_effort_tracker_is_waited_for_beyond_the_grace_of_other_listeners(graph, monkeypatch):
    monkeypatch.setattr(source, "_GRACE", 0.0)
    monkeypatch.setattr(diagnostics, "PERIOD", 0.5)
    graph.start(SimulatorNode, {"rate": 100})
    rig = Rig(graph, {"targets.mode": "summed"}, site={})
    assert rig.diagnosed()["messages"] == "0"  # Its first report, which tells the simulator that it has been found.
    graph.until(lambda: rig.poses)
    assert seconds_of(rig.poses[0]) == 0.1


def test_a_looping_simulator_is_tracked_again_from_the_start_under_rising_stamps(graph, tmp_path, monkeypatch):
    monkeypatch.setattr(source, "_LINGER", 0.0)
    write_scenario_file(tmp_path / "params.yaml", "multi_target", 0)
    graph.start(TrackerNode, {"max_delay": 1000}, "--params-file", tmp_path / "params.yaml")
    graph.start(SimulatorNode, {"steps": 40, "rate": 200, "loop": True})
    poses, truth = graph.collect(PoseArray, "kviff_tracker/poses"), graph.collect(PoseArray, "truth")
    graph.until(lambda: len(poses) >= 50)
    stamps = [seconds_of(found) for found in poses[:50]]
    assert stamps == sorted(set(stamps)) == [seconds_of(true) for true in truth[:50]]
    first, second = (np.array([positions(found) for found in poses[start : start + 10]]) for start in (0, 40))
    assert second[0] == pytest.approx(first[0], abs=1e-6)
    assert second == pytest.approx(first, abs=0.1)  # Other stamps round differently.


@pytest.fixture
def walk(tmp_path):
    """Readings that trickle in one by one from time 0, with a NaN among them; and what `kviff track` makes of them."""
    random, rows = np.random.default_rng(0), ["time,sensor,value"]
    for index, time in enumerate(np.cumsum([0.0, *random.exponential(0.01, 400)])):
        sensor = random.integers(len(SENSORS))
        value = amplitudes((2 + time / 2, 4 - time / 2), seed=index)[sensor] if index != 50 else np.nan
        rows.append(f"{time:.6f},s{sensor},{value}")
    recording, parameters, tracks = (tmp_path / name for name in ("walk.csv", "params.yaml", "tracks.csv"))
    recording.write_text("\n".join(rows))
    write_parameters(parameters, {**SITE, "sensors.window": 0.1})
    assert main(["track", str(recording), "--params", str(parameters), "--out", str(tracks)]) == 0
    with tracks.open() as file:
        expected = [[float(row[key]) for key in ("time", "x", "y", "var_x")] for row in csv.DictReader(file)]
    assert len(expected) > 30
    return recording, parameters, np.array(expected)


def table(odometry):
    rows = [(seconds_of(m), m.pose.pose.position.x, m.pose.pose.position.y, m.pose.covariance[0]) for m in odometry]
    return np.array(rows)


def test_a_recording_through_the_player_process_gives_the_tracks_of_kviff_track(graph, walk, monkeypatch):
    # The player shares the machine with other tests, and a stall of its own must not look like the end of a window.
    monkeypatch.setattr("kviff_ros.nodes.tracker.inputs.window_timeout.WINDOW_MARGIN", 2.0)
    recording, parameters, expected = walk
    graph.start(TrackerNode, {}, "--params-file", parameters)
    odometry = graph.collect(Odometry, "kviff_tracker/target_0/odom")
    player = graph.spawn("player", {"recording": recording, "speed": 5}, "--params-file", parameters)
    graph.until(lambda: len(odometry) >= len(expected))
    assert table(odometry) == pytest.approx(expected, rel=1e-5, abs=1e-6)
    assert player.wait(TIMEOUT) == 0


def test_played_tags_end_where_kviff_track_puts_them(graph, tmp_path, monkeypatch):
    monkeypatch.setattr("kviff_ros.nodes.tracker.inputs.window_timeout.WINDOW_MARGIN", 1.0)
    places, rows = {"007": (1, 1), "7": (5, 2), "b8:27": (3, 5)}, ["time,sensor,tag,value"]
    for step, (tag, place) in enumerate(list(places.items()) * 4):
        rows += [f"{1 + step / 5},s{i},{tag},{value:.1f}" for i, value in enumerate(levels(place, step))]
    recording, parameters, tracks = (tmp_path / name for name in ("tags.csv", "params.yaml", "tracks.csv"))
    recording.write_text("\n".join(rows))
    write_parameters(parameters, RADIO)
    assert main(["track", str(recording), "--params", str(parameters), "--out", str(tracks)]) == 0
    with tracks.open() as file:
        expected = {row["target"]: pytest.approx(float(row["x"]), abs=1e-4) for row in csv.DictReader(file)}
    graph.start(TrackerNode, {}, "--params-file", parameters)
    graph.start(PlayerNode, {"recording": recording, "speed": 20}, "--params-file", parameters)
    targets = graph.collect(PointCloud2, "kviff_tracker/targets")
    graph.until(lambda: targets and seconds_of(targets[-1]) == 3.2)
    table = decode_targets(targets[-1])
    assert dict(zip(table.names, table.positions[:, 0], strict=True)) == expected
    assert sorted(expected) == sorted(places)


def test_windows_stay_whole_in_slow_motion_on_the_players_clock(graph, tmp_path):
    recording = tmp_path / "slow.csv"
    recording.write_text("time,sensor,value\n1.0,s0,2.2\n1.04,s1,4.2\n1.2,s2,3.4\n")
    rig = Rig(graph, {"use_sim_time": True, "topics.clouds": ["played"]})
    played = {"recording": recording, "speed": 0.1, "publish_clock": True}  # 0.4 s between the first two.
    graph.start(PlayerNode, played, "-r", "amplitudes:=played")
    graph.until(lambda: rig.poses)
    assert seconds_of(rig.poses[0]) == 1.04


def test_the_players_clock_runs_past_the_end_of_the_last_window(graph, tmp_path, monkeypatch):
    monkeypatch.setattr(source, "_GRACE", 0.0)
    monkeypatch.setattr(source, "_LINGER", 0.0)
    (tmp_path / "one.csv").write_text("time,sensor,value\n1.0,s0,2.2\n")
    played = {"recording": tmp_path / "one.csv", "speed": 0.5, "publish_clock": True, "sensors.window": 0.2}
    player = graph.start(PlayerNode, played)
    ticks = graph.collect(Clock, "/clock")
    graph.collect(PointCloud2, "amplitudes")
    graph.until(lambda: player.finished)
    graph.listener.executor.remove_node(player)  # As its process would end here.
    graph.until(lambda: ticks and ticks[-1].clock.sec + ticks[-1].clock.nanosec / 1e9 >= 1.3)


@pytest.mark.parametrize(("qos", "wait"), [(10, "_GRACE"), (qos_profile_sensor_data, "_DISCOVERY")])
def test_the_player_serves_a_plain_subscriber_and_does_not_sit_out_a_long_gap(graph, tmp_path, monkeypatch, qos, wait):
    for name in ("_GRACE", "_DISCOVERY"):
        monkeypatch.setattr(source, name, 0.1 if name == wait else 2 * TIMEOUT)
    monkeypatch.setattr(source, "_LINGER", 0.1)
    (tmp_path / "gap.csv").write_text("s0;1;2,5\ns0;86400;3,5\n")
    player = graph.start(PlayerNode, {"recording": tmp_path / "gap.csv", "columns": "sensor,time,value", "speed": 50})
    clouds = graph.collect(PointCloud2, "amplitudes", qos)
    graph.until(lambda: player.finished and len(clouds) == 2)
    assert [seconds_of(message) for message in clouds] == [1.0, 86_400.0]
