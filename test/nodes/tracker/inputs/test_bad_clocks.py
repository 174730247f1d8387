"""Stamps, clocks and publishers that misbehave."""

import numpy as np
import pytest
from diagnostic_msgs.msg import DiagnosticStatus
from ros_support import SENSORS, SOURCE, Rig, amplitudes, cloud, positions, seconds_of, stamp
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import PointCloud2
from std_msgs.msg import Float32MultiArray, Float64

HERE, ELSEWHERE = np.array([SOURCE]), np.array([(5.0, 1.0)])


def test_a_zero_stamp_means_the_time_of_arrival(graph):
    rig, clock = Rig(graph), graph.node.get_clock()
    before = clock.now().nanoseconds
    rig.amplitudes.publish(cloud(0, amplitudes(SOURCE)))
    graph.until(lambda: rig.poses)
    answered = rig.poses[0].header.stamp
    assert before <= answered.sec * 10**9 + answered.nanosec <= clock.now().nanoseconds


def test_equal_stamps_and_stamps_slightly_out_of_order_are_used(graph):
    rig = Rig(graph)
    for index, seconds in enumerate([1.0, 1.0, 1.2, 1.1, 1.3, 1.3, 1.4]):
        rig.amplitudes.publish(cloud(seconds, amplitudes(SOURCE, seed=index)))
    assert rig.answer(1.4) == pytest.approx(HERE, abs=0.15)
    assert len(rig.poses) == 7


def test_time_that_jumps_back_starts_the_track_again(graph):
    rig = Rig(graph)
    for step in range(30):
        rig.track(1, HERE[0] + (ELSEWHERE[0] - HERE[0]) * step / 29)
    rig.time = 20.0
    assert rig.track(5) == pytest.approx(HERE, abs=0.15)
    assert any("back" in f"{kind} {text}" for kind, text in rig.faults(31).items())


def test_one_stamp_years_ahead_is_left_out(graph):
    rig = Rig(graph)
    rig.track(5)
    rig.amplitudes.publish(cloud(rig.time + 1e8, amplitudes(ELSEWHERE[0])))
    assert rig.track(5) == pytest.approx(HERE, abs=0.15)
    assert [seconds_of(poses) for poses in rig.poses] == [round(100 + i / 10, 6) for i in range(1, 11)]
    assert len(rig.faults(10)) == 1


@pytest.mark.parametrize("pause", [60, 86_400])
def test_the_target_is_found_again_after_a_pause(graph, pause):
    rig = Rig(graph)
    rig.track(5)
    rig.time += pause
    assert rig.track(8, ELSEWHERE[0]) == pytest.approx(ELSEWHERE, abs=0.2)
    assert rig.faults(6)


def test_sensors_whose_clock_is_an_hour_ahead_are_named_and_corrected(graph):
    rig = Rig(graph, {"use_sim_time": True, "sensors.window": 0.04})
    clock = graph.publisher(Clock, "/clock")
    for frame in range(1, 21):
        now, values = 10 + frame / 10, amplitudes(SOURCE, seed=frame)
        clock.publish(Clock(clock=stamp(now)))
        graph.until(lambda now=now: rig.node.get_clock().now().nanoseconds == round(now * 1e9))
        for rows, offset in ((np.arange(3), 0), (np.arange(3, 6), 3600), (np.arange(6, 9), 0)):
            rig.amplitudes.publish(cloud(now - 0.001 + offset, values[rows], SENSORS[rows], id=rows))
        graph.listener.executor.spin_once(0.0)
    assert rig.answer(11.999) == pytest.approx(HERE, abs=0.15)
    assert max(map(seconds_of, rig.poses)) == 11.999
    values = rig.diagnosed()
    assert "3600.0 s ahead" in values["last clock offset"]
    assert values["silent sensors"] == ""


def test_sim_time_without_a_clock_is_named_and_tracking_resumes_with_one(graph):
    rig = Rig(graph, {"use_sim_time": True, "topics.float32_arrays": ["array"]})
    array, frame = graph.publisher(Float32MultiArray, "array"), Float32MultiArray(data=amplitudes(SOURCE).tolist())
    array.publish(frame)
    values = rig.diagnosed(lambda values: values["messages"] == "1")
    assert "nothing publishes /clock" in values["message"]
    assert not rig.poses
    graph.publisher(Clock, "/clock").publish(Clock(clock=stamp(7.0)))
    graph.until(lambda: rig.node.get_clock().now().nanoseconds)
    array.publish(frame)
    assert rig.answer(7.0) == pytest.approx(HERE, abs=0.15)
    assert "nothing publishes /clock" not in rig.diagnosed()["message"]


def test_each_cause_of_no_readings_is_named_and_tracking_resumes(graph):
    rig = Rig(graph, {"sensors.timeout": 0.2, "topics.clouds": ["input"]})

    def says(words):
        return rig.diagnosed(lambda values: words in values["message"] and values["level"] == DiagnosticStatus.WARN)

    says(f"nothing publishes {graph.name('input')}")
    for _ in range(2):
        rig.amplitudes = graph.node.create_publisher(PointCloud2, graph.name("input"), 10)
        says("sends nothing")
        assert rig.track(2) == pytest.approx(HERE, abs=0.15)
        graph.node.destroy_publisher(rig.amplitudes)
        says("has gone")
    assert len(rig.warnings()) == 1


def test_a_publisher_of_the_wrong_type_is_named(graph, other_listener):
    rig = Rig(graph, {"sensors.timeout": 0.1, "topics.float32": ["value"] + [""] * 8})
    other_listener.node.create_publisher(Float64, graph.name("value"), 1)
    rig.diagnosed(lambda values: "as std_msgs/msg/Float64, but listed as std_msgs/msg/Float32" in values["message"])
    assert not rig.poses


def test_a_flood_is_dropped_oldest_first_and_counted(graph):
    rig = Rig(graph, {"max_delay": 0.02})
    frames = [cloud(1 + index / 100, amplitudes(SOURCE, seed=index)) for index in range(600)]
    for start in range(0, 600, 100):  # A hundred frames for each turn that the node gets.
        for frame in frames[start : start + 100]:
            rig.amplitudes.publish(frame)
        graph.listener.executor.spin_once(0.0)
    rig.answer(seconds_of(frames[-1]))
    values, times = rig.diagnosed(), [seconds_of(poses) for poses in rig.poses]
    assert int(values["dropped messages"]) > 300
    assert int(values["dropped messages"]) + len(rig.poses) == pytest.approx(600, abs=2)
    assert (values["messages"], values["waiting messages"]) == ("600", "0")
    assert times == sorted(times)
    assert positions(rig.poses[-1]) == pytest.approx(HERE, abs=0.15)


def test_the_backlog_is_bounded_in_size_too(graph, monkeypatch):
    monkeypatch.setattr("kviff_ros.nodes.tracker.inputs.readings.MOST_WAITING", 10)
    rig = Rig(graph)
    rig.track(50)
    assert [seconds_of(poses) for poses in rig.poses] == [round(100 + i / 10, 6) for i in range(41, 51)]
    assert rig.diagnosed()["dropped messages"] == "40"
