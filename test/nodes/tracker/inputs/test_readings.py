import time

import numpy as np
import pytest
from geometry_msgs.msg import PoseWithCovarianceStamped
from ros_support import SENSORS, SOURCE, Rig, amplitudes, cloud, positions, seconds_of, stamp
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import PointCloud2
from std_msgs.msg import Float32, Float32MultiArray, Float64, Float64MultiArray
from std_srvs.srv import Trigger

NEAR = np.array([(2.3, 3.7)])  # Not where the tracker starts, so that it has to use the readings to get here.


def set_clock(rig, clock, seconds):
    clock.publish(Clock(clock=stamp(seconds)))
    rig.graph.until(lambda: rig.node.get_clock().now().nanoseconds == round(seconds * 1e9))


def test_a_topic_per_sensor_at_unequal_rates_follows_a_moving_source(graph):
    topics = [f"sensor{i}" for i in range(9)]
    parameters = {"topics.float32": topics[:5] + [""] * 4, "topics.float64": [""] * 5 + topics[5:]}
    rig = Rig(graph, {**parameters, "use_sim_time": True, "sensors.window": 0.1})
    kinds = [Float32] * 5 + [Float64] * 4
    publishers = [graph.publisher(kind, topic) for kind, topic in zip(kinds, topics, strict=True)]
    clock, sent = graph.publisher(Clock, "/clock"), 0
    for tick in range(1, 201):  # Sensor i reports at 50 / (i + 2) Hz.
        set_clock(rig, clock, 10 + tick * 0.02)
        values = amplitudes((2 + tick / 100, 4 - tick / 100), seed=tick)
        for i in (i for i in range(9) if tick % (i + 2) == 0):
            publishers[i].publish(kinds[i](data=float(values[i])))
            sent += 1
        graph.listener.executor.spin_once(0.0)
    assert rig.answer(14.0) == pytest.approx(np.array([(4.0, 2.0)]), abs=0.2)
    assert 25 <= len(rig.poses) <= 60  # Windows, not an update a message.
    values = rig.diagnosed()
    assert (values["messages"], values["dropped messages"], values["silent sensors"]) == (str(sent), "0", "")


@pytest.mark.parametrize(("kind", "parameter"), [(Float32MultiArray, "float32"), (Float64MultiArray, "float64")])
def test_whole_arrays_are_stamped_on_arrival(graph, kind, parameter):
    rig = Rig(graph, {f"topics.{parameter}_arrays": ["array"]})
    publisher, before = graph.publisher(kind, "array"), graph.node.get_clock().now().nanoseconds / 1e9
    for count in range(1, 11):
        publisher.publish(kind(data=amplitudes(NEAR[0], seed=count).tolist()))
        graph.until(lambda count=count: len(rig.poses) == count)
    assert positions(rig.poses[-1]) == pytest.approx(NEAR, abs=0.15)
    assert before - 1e-5 <= seconds_of(rig.poses[0]) <= graph.node.get_clock().now().nanoseconds / 1e9


def test_two_cloud_topics_with_some_sensors_each_form_one_update(graph):
    rig = Rig(graph, {"topics.clouds": ["amplitudes", "east"]})
    east = graph.publisher(PointCloud2, "east")
    for frame in range(1, 6):
        values = amplitudes(NEAR[0], seed=frame)
        rig.amplitudes.publish(cloud(frame / 10, values[:4], SENSORS[:4]))
        east.publish(cloud(frame / 10, values[4:], SENSORS[4:]))
        found = rig.answer(frame / 10)
    assert len(rig.poses) == 5
    assert found == pytest.approx(NEAR, abs=0.15)


def test_a_window_closes_by_itself_when_nothing_more_comes(graph):
    rig = Rig(graph)
    rig.amplitudes.publish(cloud(1.0, amplitudes(SOURCE)[:5], SENSORS[:5]))
    assert rig.answer(1.0) == pytest.approx(np.array([SOURCE]), abs=0.2)


def test_a_node_that_was_held_up_does_not_take_simulated_time_for_stopped(graph):
    def hold_up():
        time.sleep(0.25)  # Longer than a window waits by the wall clock.
        for _ in range(5):
            graph.listener.executor.spin_once(0.0)

    rig = Rig(graph, {"use_sim_time": True, "sensors.window": 0.1})
    clock, values = graph.publisher(Clock, "/clock"), amplitudes(SOURCE)
    set_clock(rig, clock, 1.0)
    rig.amplitudes.publish(cloud(1.0, values[:5], SENSORS[:5]))
    rig.diagnosed(lambda values: values["messages"] == "1")
    for tick in range(1, 5):
        hold_up()
        clock.publish(Clock(clock=stamp(1.0 + tick / 100)))  # It is still unread when the node next looks at the time.
        hold_up()
    rig.amplitudes.publish(cloud(1.04, values[5:8], SENSORS[5:8]))
    rig.answer(1.04)  # Now the clock has stopped, and the window closes all the same.
    assert len(rig.poses) == 1


def test_clouds_of_any_build_give_the_same_track(graph):
    def rows(message):
        message.height, message.width, message.row_step = 3, 3, message.row_step // 3
        return message

    values, answers = np.round(amplitudes(SOURCE)), []
    clouds = [cloud(1, values), rows(cloud(1, values))]
    clouds += [cloud(1, values, kind=kind, padding=3) for kind in (">f4", "<f8", ">f8", "<i2", ">u4")]
    for index, message in enumerate(clouds):
        rig = Rig(graph, {"sensors.noise": 0.5}, "-r", f"amplitudes:=in{index}", name=f"tracker{index}")
        graph.publisher(PointCloud2, f"in{index}").publish(message)
        answers.append(rig.answer(1))
    assert answers[0] == pytest.approx(np.array([SOURCE]), abs=0.3)
    assert all(np.array_equal(answer, answers[0]) for answer in answers)


def test_a_site_at_utm_coordinates_gives_the_same_track_shifted(graph):
    origin = np.array([500_000.0, 5_400_000.0, 0.0])
    far = SENSORS + origin
    layout = {"sensors.x": far[:, 0].tolist(), "sensors.y": far[:, 1].tolist()}
    start = {"targets.initial_state": (origin[:2] + SOURCE).tolist()}
    here, there = Rig(graph), Rig(graph, layout | start, "-r", "amplitudes:=utm", name="utm")
    publisher = graph.publisher(PointCloud2, "utm")
    for frame in range(1, 6):
        here.amplitudes.publish(cloud(frame / 10, amplitudes(NEAR[0], seed=frame), kind="<f8"))
        publisher.publish(cloud(frame / 10, amplitudes(NEAR[0], seed=frame), far, kind="<f8"))
    assert there.answer(0.5) - origin[:2] == pytest.approx(here.answer(0.5), abs=1e-3)


def initial_pose(x, y, frame="map"):
    message = PoseWithCovarianceStamped()
    message.header.frame_id, message.pose.pose.position.x, message.pose.pose.position.y = frame, x, y
    message.pose.covariance = np.diag([0.01, 0.01, 0, 0, 0, 0.07]).ravel()
    return message


DEAF = {"sensors.noise": 1e4, "motion.noise": 0.01}  # The readings then say nothing, so the track stays where put.


def test_initialpose_moves_the_nearest_target_and_reset_takes_it_back(graph):
    rig = Rig(graph, {**DEAF, "targets.count": 2, "targets.initial_state": [1, 1, 5, 5]})
    tool = graph.publisher(PoseWithCovarianceStamped, "initialpose")
    rig.track()
    tool.publish(initial_pose(4.0, 6.0))
    rig.diagnosed()
    assert rig.track() == pytest.approx(np.array([(1, 1), (4, 6)]), abs=0.1)
    assert graph.call(Trigger, "kviff_tracker/reset").success
    assert rig.track() == pytest.approx(np.array([(1, 1), (5, 5)]), abs=0.1)


@pytest.mark.parametrize("message", [initial_pose(float("nan"), 1.0), initial_pose(1.0, 1.0, "odom")])
def test_a_bad_initialpose_is_ignored_with_a_warning(graph, message):
    rig = Rig(graph, DEAF)
    rig.track()
    graph.publisher(PoseWithCovarianceStamped, "initialpose").publish(message)
    graph.until(rig.warnings)
    assert rig.track() == pytest.approx(np.array([SOURCE]), abs=0.1)
