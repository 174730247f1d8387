"""Whatever a message holds, the node stays up, publishes no NaN, and says once what happened."""

import numpy as np
import pytest
from diagnostic_msgs.msg import DiagnosticStatus
from ros_support import SENSORS, SOURCE, Rig, amplitudes, cloud, positions
from std_msgs.msg import Float32MultiArray

HERE = np.array([SOURCE])


def changed(array, index, value):
    array = np.array(array, float)
    array[index] = value
    return array


def edited(message, **fields):
    for name, change in fields.items():
        setattr(message, name, change(getattr(message, name)))
    return message


PARTLY_BAD = {
    "NaN": lambda t, v: cloud(t, changed(v, 4, np.nan)),
    "inf": lambda t, v: cloud(t, changed(v, [3, 4], [np.inf, -np.inf])),
    "1e6": lambda t, v: cloud(t, changed(v, 4, 1e6)),
    "1e256": lambda t, v: cloud(t, changed(v, 4, 1e256), kind="<f8"),
    "position jump": lambda t, v: cloud(t, v, changed(SENSORS, (4, 1), -5.4e6), id=np.arange(9)),
    "unknown id": lambda t, v: cloud(t, changed(v, 4, 50), id=changed(np.arange(9), 4, 77)),
}
LEFT_OUT = {
    "intensity": lambda t, v: edited(cloud(t, v), fields=lambda fields: fields[:3]),
    "144 bytes": lambda t, v: edited(cloud(t, v), data=lambda data: data[:100]),
    "1 to 65536 points": lambda t, v: cloud(t, v[:0], SENSORS[:0]),
    "but has 70000": lambda t, v: edited(cloud(t, v), width=lambda _: 70_000),
    "'base_link', but global_frame_id is 'map'": lambda t, v: cloud(t, v, frame="base_link"),
}


@pytest.mark.parametrize("fault", PARTLY_BAD)
def test_a_bad_reading_is_left_out_and_the_others_are_used(graph, fault):
    rig = Rig(graph)
    rig.track(10)
    moved = HERE + 0.2
    for frame in (1, 2, 3):
        rig.amplitudes.publish(PARTLY_BAD[fault](rig.time + frame / 10, amplitudes(moved[0], seed=frame)))
    assert rig.answer(rig.time + 0.3) == pytest.approx(moved, abs=0.12)
    assert len(rig.poses) == 13
    faults = rig.faults(13)
    assert faults
    assert sorted(warning.partition(":")[0] for warning in rig.warnings()) == sorted(faults)


@pytest.mark.parametrize("expected", LEFT_OUT)
def test_a_bad_cloud_is_left_out_with_what_was_expected(graph, expected):
    rig = Rig(graph)
    for frame in (1, 2, 3):
        rig.amplitudes.publish(LEFT_OUT[expected](frame, amplitudes((5, 1))))
    assert rig.track(2) == pytest.approx(HERE, abs=0.15)
    assert len(rig.poses) == 2
    ((kind, explanation),) = rig.faults(2).items()
    assert expected in explanation
    values = rig.diagnosed()
    assert (values[kind], values["level"]) == ("3", DiagnosticStatus.WARN)
    assert rig.warnings() == [f"{kind}: {explanation}"]


def test_an_array_of_the_wrong_length_is_left_out_with_the_right_length(graph):
    rig = Rig(graph, {"topics.float32_arrays": ["array"]})
    graph.publisher(Float32MultiArray, "array").publish(Float32MultiArray(data=[1.0] * 7))
    graph.until(rig.warnings)
    assert "7" in rig.warnings()[0]
    assert "9" in rig.warnings()[0]
    assert rig.track() == pytest.approx(HERE, abs=0.15)
    assert len(rig.poses) == 1


def test_diagnostics_name_a_stuck_sensor_and_a_silent_one(graph):
    rig = Rig(graph, {"sensors.timeout": 2})
    for frame in range(1, 61):
        source = (2 + frame / 30, 4.0)
        rig.amplitudes.publish(cloud(frame / 10, changed(amplitudes(source, seed=frame), 4, 3.0)[:8], SENSORS[:8]))
    assert rig.answer(6.0) == pytest.approx(np.array([source]), abs=0.15)
    values = rig.diagnosed()
    assert (values["faulty sensors"], values["silent sensors"]) == ("s4", "s8")
    assert "faulty sensors: s4" in values["message"]


def test_targets_on_top_of_a_sensor_and_of_each_other_stay_finite(graph):
    rig = Rig(graph, {"targets.count": 2, "targets.initial_state": [3, 3, 3, 3], "targets.initial_std": 1e-9})
    rig.track(10, (3, 3), (3, 3))
    assert len(rig.poses) == 10
    assert np.isfinite(positions(rig.poses[-1])).all()
    assert "failed update" not in rig.faults(10)


def test_a_motion_model_that_raises_does_not_end_the_node(graph, tmp_path, monkeypatch):
    (tmp_path / "moody.py").write_text("broken = False\ndef f(state, dt):\n    assert not broken\n    return state\n")
    monkeypatch.syspath_prepend(tmp_path)
    rig = Rig(graph, {"motion.model": "moody:f"})
    rig.track(2)
    with monkeypatch.context() as patch:
        patch.setattr("moody.broken", True)
        rig.amplitudes.publish(cloud(rig.time + 0.05, amplitudes(SOURCE)))
        graph.until(rig.warnings)
    assert "moody" in rig.warnings()[0]
    assert rig.track(2) == pytest.approx(HERE, abs=0.15)
