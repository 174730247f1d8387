"""The tag update's parts against exact answers, and what it asks of a device."""

import numpy as np
import pytest
import torch
from operator_counts import counted
from scipy.linalg import expm
from stand_in_gpu import stand_in_gpu
from tag_support import follow, hall, heard, loops, messages, misses, places

from kviff_ros import Tracker
from kviff_ros.models.floor_plan import FloorPlan
from kviff_ros.models.motion import Motion
from kviff_ros.tracking.tagged import ensembles
from kviff_ros.tracking.tagged.update import Update

CPU = torch.device("cpu")
MAP = {"map__origin": [0, 0], "map__spacing": 18, "map__shape": [2, 2], "map__gain_db": [0.0] * 48}
MAP |= {"map__noise_factor": [1, 1, 1, 1.1], "map__visits": [1, 1, 1, 0.9]}


@pytest.mark.parametrize("damping", [0.0, 0.4])
def test_the_damped_velocity_is_integrated_exactly(damping):
    """Van Loan's matrix exponential gives both the transition and its noise."""
    drift, noise, dt = np.kron([[0, 1], [0, -damping]], np.eye(2)), np.diag([0, 0, 0.25**2, 0.25**2]), 3.0
    both = expm(dt * np.block([[-drift, noise], [0 * drift, drift.T]]))
    (matrix,), (root,) = Motion(hall(motion__damping=damping), CPU).transitions(np.array([dt]))
    assert matrix == pytest.approx(both[4:, 4:].T, rel=1e-3, abs=1e-9)
    assert root @ root.T == pytest.approx(both[4:, 4:].T @ both[:4, 4:], rel=1e-3, abs=1e-9)


def settled(count):
    """A tracker with a map and a floor plan, and the next message for it."""
    tracker = Tracker(hall(**MAP))
    tracker.set_floor(FloorPlan(np.zeros((14, 20), np.int8), 1.0, (-1, -1, 0)))
    *before, last = messages(heard(loops(8, count)))
    follow(tracker, before)
    return tracker, last


def test_an_update_has_one_upload_one_read_back_and_no_more_operators_for_more_tags(torch_only, monkeypatch):
    monkeypatch.setattr(ensembles, "_CPU_BATCH", 1 << 24)  # A GPU's batches are as large.
    operators = []
    for count in (10, 1000):
        tracker, last = settled(count)
        with torch.inference_mode(), counted() as counts:
            assert len(tracker._pipeline.estimator.update(*ready(tracker, last)).table) == count
        assert (counts.uploads, counts.read_backs) == (1, 1)
        assert counts.double_elements <= counts.elements / 100
        operators.append(counts.operators)
    assert operators[0] == operators[1]


def ready(tracker, readings):
    intake = tracker._pipeline.intake
    return next(intake.feed(readings)), 0.5, intake.reading_gate.area


@pytest.mark.skipif(torch.__version__ < "2.4", reason="this torch's tracer knows too little of Python")
def test_the_update_traces_whole(monkeypatch):
    plain, same = Update.corrected, []

    def both(update, *arguments):
        traced = torch.compile(plain, fullgraph=True, backend="eager")(update, *arguments)
        same.append(torch.allclose(traced[1].mean, plain(update, *arguments)[1].mean, atol=1e-3))
        return traced

    tracker, last = settled(3)
    monkeypatch.setattr(Update, "corrected", both)
    follow(tracker, [last, next(messages(heard(loops(1, 1)), ["new"], period=5.0))])  # A birth takes further passes.
    assert same == [True, True]


def test_a_gpu_that_fails_leaves_every_tag_to_the_cpu():
    paths = loops(24, 3)
    values = heard(paths)
    values[9:13, 2] = np.nan  # The last estimate on the GPU does not hold this one.
    readings = list(messages(values))
    with stand_in_gpu() as gpu:
        before, tracker = follow(hall(filter__device="cuda", targets__mode="tagged", **MAP), readings[:12])
        assert tracker.status().device.startswith("cuda")
        gpu.broken = ""
        after, _ = follow(tracker, readings[12:])
    assert tracker.status().device == "cpu" and tracker.faults.counts["device failed"] == 1
    assert {name: track[-1].id for name, track in after.items()} == {name: t[0].id for name, t in before.items()}
    assert np.median(misses(after, paths)[0]) < 1.2


def test_a_new_calibration_is_adopted_with_the_tracks_kept():
    paths = loops(24, 3)
    readings = list(messages(heard(paths)))
    before, tracker = follow(hall(sensors__noise=6), readings[:12])
    tracker.adopt(hall())
    after, _ = follow(tracker, readings[12:])
    assert [track[-1].id for track in after.values()] == [track[-1].id for track in before.values()]
    assert np.median(misses(after, paths)[0]) < 1.2


def test_resting_tags_stay_when_a_calibration_is_adopted():
    paths = loops(1, 8).repeat(100, axis=0)
    readings = list(messages(heard(paths)))
    before, tracker = follow(hall(sensors__noise=4.5, signal__amplitude=2e-5, motion__noise=0.4), readings[:70])
    tracker.adopt(hall())
    for name, track in follow(tracker, readings[70:])[0].items():
        assert np.hypot(*(places(track) - before[name][-1].position).T).max() < 0.5


def restless():
    """Tags that walk, rest, come late, and are missed, by sensors with a limit."""
    paths = np.concatenate([loops(24, 3), loops(1, 1).repeat(24, axis=0)], axis=1)
    values = heard(paths)
    values[:6, 1] = values[8:, 2] = values[values < -76] = np.nan
    return list(messages(values))


@pytest.mark.parametrize(
    "changes", [{}, MAP | {"sensors__limit": [-76], "sensors__smoothing": [2.0]}], ids=["plain", "full"]
)
def test_tags_that_are_restored_before_every_message_go_on_exactly(changes):
    parameters = hall(targets__timeout=4, **changes)
    unbroken, tracker, gone = Tracker(parameters), Tracker(parameters), ()
    for readings in restless():
        state, tracker = tracker.state(), Tracker(parameters)
        tracker.restore(state)
        for found, expected in zip(tracker.feed(readings), unbroken.feed(readings), strict=True):
            assert (found.table.ids.tolist(), found.gone) == (expected.table.ids.tolist(), expected.gone)
            np.testing.assert_array_equal(found.table.positions, expected.table.positions)
            np.testing.assert_array_equal(found.particles(), expected.particles())
            gone += found.gone
    assert len(gone) == 1
