import math
from types import SimpleNamespace as Plain

import numpy as np
import pytest
from recording_support import cloud, xyzi
from scipy.spatial.transform import Rotation, Slerp

from kviff_ros.core.faults import Faults
from kviff_ros.io.messages.stamps import to_stamp
from kviff_ros.io.messages.stream import CLOUD, Input, MessageStream
from kviff_ros.io.messages.transforms import MOST_FRAMES, NoTransform, TransformBuffer

CLOUDS = Input("amplitudes", CLOUD)


def tf(parent, child, time=0.0, shift=(0, 0, 0), turn=(0, 0, 0, 1)):
    sec, nanosec = to_stamp(time)
    translation, rotation = (Plain(**dict(zip("xyzw", each, strict=False))) for each in (shift, turn))
    header = Plain(frame_id=parent, stamp=Plain(sec=sec, nanosec=nanosec))
    return Plain(
        transforms=[
            Plain(header=header, child_frame_id=child, transform=Plain(translation=translation, rotation=rotation))
        ]
    )


def matrix(rotation, shift):
    return np.block([[rotation.as_matrix(), np.reshape(shift, (3, 1))], [np.eye(4)[3]]])


@pytest.mark.parametrize("seed", range(5))
def test_a_chain_through_a_common_ancestor_agrees_with_scipy(seed):
    rng, buffer = np.random.default_rng(seed), TransformBuffer(Faults())
    quaternions, shifts = rng.normal(size=(4, 4)), rng.normal(size=(4, 3))
    quaternions /= np.linalg.norm(quaternions, axis=1, keepdims=True)
    turns = Rotation.from_quat(quaternions)
    buffer.add(tf("earth", "base", 5.5, shifts[1], quaternions[1]), static=False)
    buffer.add(tf("earth", "base", 5.0, shifts[0], quaternions[0]), static=False)
    buffer.add(tf("/base", "mast", 99, shifts[2], quaternions[2]), static=True)
    buffer.add(tf("earth", "map", 99, shifts[3], quaternions[3]), static=True)
    base = matrix(Slerp([0, 1], turns[:2])(0.25), 0.75 * shifts[0] + 0.25 * shifts[1])
    expected = np.linalg.inv(matrix(turns[3], shifts[3])) @ base @ matrix(turns[2], shifts[2])
    np.testing.assert_allclose(buffer.lookup("map", "/mast", 5.125), expected, atol=1e-12)


def test_nothing_is_extrapolated_and_old_poses_are_forgotten():
    buffer = TransformBuffer(Faults())
    for step in range(1100):
        buffer.add(tf("map", "base", step, (step, 0, 0)), static=False)
    assert buffer.lookup("map", "base", 1099)[0, 3] == 1099
    for time in (1099.01, 10):
        with pytest.raises(NoTransform, match=r"from 76\.000 to 1099\.000"):
            buffer.lookup("map", "base", time)


def test_a_clock_that_begins_again_forgets_the_earlier_run():
    buffer = TransformBuffer(Faults())
    for time, x in ((1, 50), (9, 50), (0, 0), (2, 2)):
        buffer.add(tf("map", "base", time, (x, 0, 0)), static=False)
    assert buffer.lookup("map", "base", 1)[0, 3] == 1


def test_bad_transforms_loops_and_floods_of_frames_do_no_harm():
    buffer = TransformBuffer(faults := Faults())
    for bad in (tf("map", "a", turn=(0, 0, 0, 0)), tf("map", "a", shift=(math.nan, 0, 0)), tf("a", "a"), tf("", "a")):
        buffer.add(bad, static=True)
    for good in (tf("a", "b"), tf("b", "a"), tf("map", "mast", shift=(3, 0, 0))):
        buffer.add(good, static=True)
    for frame in range(MOST_FRAMES):
        buffer.add(tf("map", f"tag_{frame}"), static=False)
    assert faults.counts == {"bad transform": 4, "too many frames": 3} and buffer.lookup("map", "mast", 7)[0, 3] == 3
    with pytest.raises(NoTransform, match="no transform connects"):
        buffer.lookup("map", "a", 0)


def test_a_cloud_waits_for_its_transform_and_keeps_its_place_in_the_order():
    stream = MessageStream("map", Faults())
    stream.add_transforms(tf("map", "base", 4.0), static=False)
    stream.add(cloud(xyzi([(1, 2, 3, 9)]), frame_id="base"), CLOUDS, 5.0, "first")
    stream.add(cloud(xyzi([(1, 2, 3, 9)])), CLOUDS, 5.1, "second")
    assert stream.take(5.2) == [] and stream.waiting
    stream.add_transforms(tf("map", "base", 6.0, (10, 0, 0)), static=False)
    found = [(arrived.note, arrived.readings.positions.tolist()) for arrived in stream.take(6.0)]
    assert found == [("first", [[6, 2, 3]]), ("second", [[1, 2, 3]])]


def test_a_frame_that_never_comes_holds_the_others_up_only_once():
    stream = MessageStream("map", faults := Faults())
    for arrival, now in ((5.0, 7.0), (8.0, 8.0)):
        for frame in ("nowhere", "map"):
            stream.add(cloud(xyzi([(1, 2, 3, 9)]), frame_id=frame), CLOUDS, arrival)
        assert len(stream.take(now)) == 1
    assert faults.counts == {"wrong frame": 2}
