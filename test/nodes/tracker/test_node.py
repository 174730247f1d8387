"""The tracker's parameters and lifecycle."""

import ctypes
import gc
import os
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from diagnostic_msgs.msg import DiagnosticStatus
from lifecycle_msgs.msg import Transition
from lifecycle_msgs.srv import ChangeState, GetState
from nav_msgs.msg import Odometry
from rcl_interfaces.msg import ParameterType
from rcl_interfaces.srv import DescribeParameters, GetParameters
from ros_support import ROOT, SITE, SOURCE, Rig, amplitudes, cloud
from sensor_msgs.msg import PointCloud2
from std_srvs.srv import Trigger

from kviff_ros.core.errors import InputError
from kviff_ros.core.estimate import Estimate
from kviff_ros.nodes.tracker.node import TrackerNode
from kviff_ros.tracking.tracker import Tracker

HERE = np.array([SOURCE])


def change(graph, *labels):
    calls = [graph.call(ChangeState, "kviff_tracker/change_state", transition=Transition(label=x)) for x in labels]
    return all(call.success for call in calls)


def state(graph):
    return graph.call(GetState, "kviff_tracker/get_state").current_state.label


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"sensors.noise": ".nan"}, "sensors.noise must be a number from"),
        ({"sensors.noise": 0}, "sensors.noise must be a number from"),
        ({"motion.noise": "inf"}, "motion.noise must be a number from"),
        ({"motion.noise": -1.0}, "motion.noise must be a number from"),
        ({"filter.particles": 1}, "filter.particles must be a whole number from 2 to 200000"),
        ({"filter.particles": 10**12}, "filter.particles must be a whole number from 2 to 200000"),
        ({"filter.partciles": 100}, "the nearest name is filter.particles"),
        ({"sensors.gain": [1, 2]}, "sensors.gain has 2 values but needs 1 or 9"),
        ({"targets.initial_state": [1, 2, 3]}, "targets.initial_state has 3 values"),
        ({"topics.float32": ["a", "b"]}, "topics.float32 has 2 values but needs 0 or 9"),
        ({"topics.clouds": ["no spaces"]}, "'no spaces' is not a valid ROS name"),
        ({"topics.clouds": []}, "no reading could arrive"),
        ({"topics.float32_arrays": ["amplitudes"]}, "amplitudes.* twice"),
        ({"sensors.file": "nowhere.csv"}, "nowhere.csv"),
        ({"motion.model": "nowhere:f"}, "nowhere"),
        ({"area": "[1, 2"}, "area has an open bracket"),
    ],
)
def test_a_wrong_parameter_is_refused_at_start(graph, parameters, message):
    with pytest.raises(InputError, match=message):
        graph.start(TrackerNode, SITE | parameters)


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine without a GPU")
def test_without_a_gpu_cuda_is_refused_and_auto_says_cpu(graph):
    assert Rig(graph).diagnosed()["device"] == "cpu"
    with pytest.raises(InputError, match="cuda"):
        graph.start(TrackerNode, {"filter.device": "cuda"}, "-r", "__node:=second")


def test_a_parameter_file_is_read_as_people_write_it(graph, tmp_path):
    (tmp_path / "site").mkdir()
    (tmp_path / "site/sensors.csv").write_text("id,x,y\n007,0,0\n010,6,0\n011,3,6\n")
    (tmp_path / "site/params.yaml").write_text(
        "/**:\n  ros__parameters:\n    use_sim_time: true\n    area: [0, 0, 6.5, 6]\n    signal.amplitude: 10\n"
        "    sensors: {file: sensors.csv}\n    targets: {initial_state: []}\n    filter: {particles: 50, seed: 1}\n"
        "/elsewhere:\n  ros__parameters:\n    signal.amplitude: 3\n",
        encoding="utf-8-sig",
    )
    node = graph.start(TrackerNode, {"filter.seed": 2}, "--params-file", tmp_path / "site/params.yaml")
    names = ["area", "signal.amplitude", "targets.initial_state", "filter.seed"]
    area, amplitude, start, seed = graph.call(GetParameters, "kviff_tracker/get_parameters", names=names).values
    assert list(area.double_array_value) == [0.0, 0.0, 6.5, 6.0]
    assert (amplitude.double_value, seed.integer_value) == (10.0, 2)
    assert start.type == ParameterType.PARAMETER_DOUBLE_ARRAY
    assert node.get_clock().ros_time_is_active
    assert state(graph) == "active"


def test_descriptors_give_the_help_and_the_range(graph):
    Rig(graph)
    names = ["filter.particles", "signal.exponent", "filter.method"]
    count, exponent, method = graph.call(
        DescribeParameters, "kviff_tracker/describe_parameters", names=names
    ).descriptors
    assert (count.integer_range[0].from_value, count.integer_range[0].to_value) == (2, 200_000)
    assert (exponent.floating_point_range[0].from_value, exponent.floating_point_range[0].to_value) == (0.1, 10.0)
    assert "ensemble" in count.description
    assert "kviff_paper" in method.additional_constraints


def test_noise_can_change_while_running_and_takes_10_for_10_point_0(graph):
    rig = Rig(graph)
    odometry = graph.collect(Odometry, "kviff_tracker/target_0/odom")
    rig.track(10)
    assert rig.set("sensors.noise", 10).successful
    rig.track(10)
    graph.until(lambda: len(odometry) == 20)
    assert odometry[19].pose.covariance[0] > 20 * odometry[9].pose.covariance[0]


@pytest.mark.parametrize(
    ("name", "value", "reason"),
    [
        ("motion.noise", float("nan"), "motion.noise"),
        ("motion.noise", 0, "motion.noise must be"),
        ("motion.noise", None, "cannot be deleted"),
        ("sensors.noise", [0.1, 0.2], "needs 1 or 9"),
        ("filter.particles", 300, "only while the node is unconfigured"),
    ],
)
def test_a_wrong_change_is_refused_and_tracking_goes_on(graph, name, value, reason):
    rig = Rig(graph)
    result = rig.set(name, value)
    assert not result.successful
    assert reason in result.reason
    assert rig.track(3) == pytest.approx(HERE, abs=0.15)


def test_no_change_at_run_time_can_name_code_even_across_cleanup(graph, tmp_path, monkeypatch):
    (tmp_path / "uninvited.py").write_text("def f(state, dt):\n    return state\n")
    monkeypatch.syspath_prepend(tmp_path)
    rig = Rig(graph)
    for transitions in ((), ("deactivate", "cleanup")):
        assert change(graph, *transitions)
        for name in ("motion.model", "state_model", "sensors.file", "floor.map", "floor.rooms", "save_file"):
            assert "only at start" in rig.set(name, "uninvited:f").reason
    assert rig.set("motion.model", "random_walk").successful
    assert change(graph, "configure", "activate")
    assert rig.track() == pytest.approx(HERE, abs=0.15)
    assert "uninvited" not in sys.modules


def test_a_managed_node_waits_takes_new_parameters_and_survives_a_failed_configure(graph):
    rig = Rig(graph, {"autostart": False})
    assert state(graph) == "unconfigured"
    assert not graph.call(Trigger, "kviff_tracker/reset").success
    assert rig.set("targets.count", 2).successful
    assert not change(graph, "configure")  # The initial state is still one target's.
    graph.until(rig.warnings)
    assert "targets.initial_state" in rig.warnings()[0]
    assert rig.set("targets.initial_state", [2, 4, 5, 1]).successful
    assert change(graph, "configure")
    assert not rig.amplitudes.get_subscription_count()
    assert change(graph, "activate")
    assert len(rig.track(1, (2, 4), (5, 1))) == 2
    assert change(graph, "shutdown")
    assert not graph.node.count_publishers(graph.name("kviff_tracker/poses"))


def test_a_transition_that_the_state_does_not_have_is_refused_with_a_hint(graph):
    rig = Rig(graph)
    for wanted in ({"id": Transition.TRANSITION_CONFIGURE}, {"label": "activate"}, {"label": "nap"}, {"id": 200}):
        assert not graph.call(ChangeState, "kviff_tracker/change_state", transition=Transition(**wanted)).success
    graph.until(lambda: len(rig.warnings()) == 4)
    assert all("set autostart to false" in warning for warning in rig.warnings())  # rclpy was not asked.
    assert state(graph) == "active"
    assert rig.track() == pytest.approx(HERE, abs=0.15)
    deactivate = Transition(id=Transition.TRANSITION_DEACTIVATE)
    assert graph.call(ChangeState, "kviff_tracker/change_state", transition=deactivate).success


@pytest.mark.parametrize("failing", [(Tracker, "feed"), (Estimate, "particles")])
def test_a_lasting_error_of_the_device_is_reported_and_never_ends_the_node(graph, monkeypatch, failing):
    def fail(*_):
        raise RuntimeError("CUDA error: unspecified launch failure")

    rig = Rig(graph)
    graph.collect(PointCloud2, "kviff_tracker/particles")
    with monkeypatch.context() as patch:
        for owner, name in (failing, (Tracker, "reset"), (Tracker, "retune")):
            patch.setattr(owner, name, fail)
        for _ in range(3):
            rig.publish()
        values = rig.diagnosed(lambda values: values.get("failed update") == "3")
        assert values["level"] == DiagnosticStatus.ERROR
        assert "starting again failed too" in values["last failed update"]
        assert "CUDA error" in graph.call(Trigger, "kviff_tracker/reset").message
        assert "CUDA error" in rig.set("motion.noise", 0.3).reason
    assert rig.track() == pytest.approx(HERE, abs=0.15)


def test_fifty_lifecycles_work_and_leave_nothing_behind(graph):
    def in_use():
        gc.collect()
        # glibc keeps freed pages for reuse, and their number swings by tens of megabytes from one cycle to the next.
        ctypes.CDLL(None).malloc_trim(0)
        pages = int(Path("/proc/self/statm").read_text().split()[1])
        entities = (rig.node.publishers, rig.node.subscriptions, rig.node.timers, rig.node.guards, rig.node.waitables)
        return pages * os.sysconf("SC_PAGE_SIZE") / 1e6, [len(list(group)) for group in entities]

    rig = Rig(graph, {"autostart": False})
    for cycle in range(60):
        if cycle == 10:
            megabytes, entities = in_use()
        assert change(graph, "configure", "activate")
        assert rig.track() == pytest.approx(HERE, abs=0.2)
        assert change(graph, "deactivate", "cleanup")
    assert in_use()[1] == entities
    assert in_use()[0] - megabytes < 10


def test_two_renamed_trackers_run_the_shipped_files_without_cross_talk(graph):
    one, other = (
        Rig(
            graph, {}, "--params-file", ROOT / f"config/{name}.yaml", "-r", f"amplitudes:={name}_in", name=name, site={}
        )
        for name in ("multi_target", "acoustic")
    )
    layout = np.array([one.node.get_parameter(f"sensors.{axis}").value for axis in "xy"]).T
    frame = cloud(1, np.full(len(layout), 10.0), np.pad(layout, ((0, 0), (0, 1))))
    graph.publisher(PointCloud2, "multi_target_in").publish(frame)
    assert len(one.answer(1)) == 4
    assert (one.diagnosed()["messages"], other.diagnosed()["messages"]) == ("1", "0")
    assert not other.poses


def test_the_examples_motion_model_follows_a_carousel_better_than_a_random_walk(graph, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    file = ("--params-file", ROOT / "examples/carousel.yaml")
    own = Rig(graph, {"max_delay": 1000}, *file, site={})
    plain = Rig(
        graph, {"max_delay": 1000, "motion.model": "random_walk", "motion.noise": 0.6}, *file, name="plain", site={}
    )
    errors = []
    for frame in range(1, 41):
        source = 3 + 2 * np.array([np.cos(frame / 10), np.sin(frame / 10)])
        noise = np.random.default_rng([frame, 1]).normal(0, 0.5, 9)
        own.amplitudes.publish(cloud(frame / 10, amplitudes(source, seed=frame) + noise))
        errors.append([np.linalg.norm(rig.answer(frame / 10) - source) for rig in (own, plain)])
    with_model, without = np.mean(errors, axis=0)
    assert with_model < 0.05
    assert with_model < without / 2
