"""The tag update's parts against exact answers, and what it asks of a device."""

import numpy as np
import pytest
import torch
from operator_counts import counted
from scipy.linalg import expm
from stand_in_gpu import stand_in_gpu
from tag_support import follow, hall, heard, loops, messages, misses

from kviff_ros import Tracker
from kviff_ros.models.floor_plan import FloorPlan
from kviff_ros.models.motion import Motion
from kviff_ros.tracking.tagged.device.flow import flow, nodes
from kviff_ros.tracking.tagged.device.sampling import resampled
from kviff_ros.tracking.tagged.device.update import Update
from kviff_ros.tracking.tagged.links import Heard, Links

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


def test_innovations_carry_exactly_what_correlated_readings_do(monkeypatch):
    monkeypatch.setattr("kviff_ros.tracking.tagged.links._CHANGE", 1e6)
    links, values, one = Links(1, 0.4, 2.0, may_rest=False), np.random.default_rng(0).normal(size=9), np.ones(1)
    news = [
        links.update(
            Heard(
                np.array([1]),
                one,
                np.array([k == 0]),
                0.3 * one,
                np.array([0]),
                np.array([0]),
                one,
                value * one,
                0 * one,
            )
        )
        for k, value in enumerate(values)
    ]
    levels, weights = np.array([(item.levels[0], 1 / item.variances[0]) for item in news]).T
    apart = 0.3 * np.abs(np.subtract.outer(range(9), range(9)))
    exact = np.linalg.inv(0.4 * np.exp(-apart / 2.0) + 0.6 * np.eye(9)).sum(axis=0)
    assert (weights.sum(), weights @ levels) == pytest.approx((exact.sum(), exact @ values), rel=1e-4)


def test_resampling_copies_each_particle_as_often_as_its_weight_says():
    weights = torch.rand(50, 1, 40, generator=torch.Generator().manual_seed(0)).pow(6)
    weights /= weights.sum(2, keepdim=True)
    drawn = resampled(torch.arange(40.0).expand(50, 1, 40), weights, torch.linspace(0, 0.999, 50).view(-1, 1, 1))
    counts = torch.stack([row[0].long().bincount(minlength=40) for row in drawn])
    assert ((counts - 40 * weights[:, 0]).abs() < 1.001).all()


def test_each_step_of_the_flow_lowers_the_true_kernels_discrepancy():
    random = torch.Generator().manual_seed(0)
    start, sample = torch.randn(2, 20, 2, 64, generator=random)
    weights = (2 * sample[:, :1].abs()).clamp(max=2.5).softmax(2)

    def discrepancy(x):
        points, signed = torch.cat([sample, x], 2).mT, torch.cat([weights, torch.full_like(weights, -1 / 64)], 2)
        return float((signed @ (-torch.cdist(points, points).square() / (4 * 0.6**2)).exp() @ signed.mT).mean())

    found = [discrepancy(flow(start, sample, weights, nodes(CPU), steps)) for steps in range(4)]
    assert found == sorted(found, reverse=True) and found[2] < 0.3 * found[0]


def settled(count):
    """A tracker with a map and a floor plan, and the next message for it."""
    tracker = Tracker(hall(**MAP))
    tracker.set_floor(FloorPlan(np.zeros((14, 20), np.int8), 1.0, (-1, -1, 0)))
    *before, last = messages(heard(loops(8, count)))
    follow(tracker, before)
    return tracker, last


def test_an_update_has_one_upload_one_read_back_and_no_more_operators_for_more_tags():
    operators = []
    for count in (10, 1000):
        tracker, last = settled(count)
        with torch.inference_mode(), counted() as counts:
            assert len(tracker._pipeline.estimator.update(*ready(tracker, last)).table) == count
        assert (counts.uploads, counts.read_backs) == (1, 1)
        assert counts.double_elements <= 50 * count
        operators.append(counts.operators)
    assert operators[0] == operators[1]


def ready(tracker, readings):
    intake = tracker._pipeline.intake
    return next(intake.feed(readings)), 0.5, intake.reading_gate.area


def test_the_update_traces_whole(monkeypatch):
    plain, same = Update.__call__, []

    def both(update, *arguments):
        traced = torch.compile(plain, fullgraph=True, backend="eager")(update, *arguments)
        same.append(torch.allclose(traced[1], plain(update, *arguments)[1], atol=1e-3))
        return traced

    tracker, last = settled(3)
    monkeypatch.setattr(Update, "__call__", both)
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
