from dataclasses import replace
from itertools import count, islice

import numpy as np
import pytest
import torch

from kviff_ros import Parameters, Tracker
from kviff_ros.core.estimate import Estimate, TargetTable
from kviff_ros.evaluation.scores import Match, omat
from kviff_ros.evaluation.trial import true_positions
from kviff_ros.models.floor import Floor
from kviff_ros.models.floor_plan import FloorPlan
from kviff_ros.scenarios import SCENARIOS, linear, tags
from kviff_ros.tracking.smoothing import blocks, smoothed

WALK = Parameters({"motion.noise": 0.5, "targets.count": 0})


def tracked(run, plan=None):
    tracker = Tracker(run.parameters)
    if plan:
        tracker.set_floor(plan)
    return [estimate for readings in run.readings for estimate in tracker.feed(readings) + tracker.flush()]


def exact(readings, transitions, process, noise, covariance):
    """The Kalman filter's and the Rauch-Tung-Striebel smoother's means and covariances, of a state read directly."""
    mean, predicted, filtered = np.zeros(len(covariance)), [], []
    for reading, f, q in zip(readings, transitions, process, strict=False):
        predicted.append((f @ mean, f @ covariance @ f.T + q, f))
        mean, covariance, _ = predicted[-1]
        gain = covariance @ np.linalg.inv(covariance + noise * np.eye(len(mean)))
        mean, covariance = mean + gain @ (reading - mean), covariance - gain @ covariance
        filtered.append((mean, covariance))
    backwards = [filtered[-1]]
    for (mean, covariance), (ahead, spread, f) in zip(filtered[-2::-1], predicted[:0:-1], strict=True):
        gain, (later, narrowed) = covariance @ f.T @ np.linalg.inv(spread), backwards[-1]
        backwards.append((mean + gain @ (later - ahead), covariance + gain @ (narrowed - spread) @ gain.T))
    return filtered, backwards[::-1]


def estimate_of(time, targets, named):
    """From each id's mean and round variance, with particles that have exactly those."""
    circle = np.column_stack([wave(np.arange(80) * np.pi / 40) for wave in (np.cos, np.sin)])
    # Each target goes round at its own rate, so that none is correlated with another.
    clouds = [
        mean + circle[np.arange(80) * (1 + 2 * (i % 9)) % 80] * np.sqrt(2 * variance * 79 / 80)
        for i, (mean, variance) in targets.items()
    ]
    means = np.reshape([(*mean, 0, 0, 1) for mean, _ in targets.values()], (-1, 5))
    covariances = np.reshape([variance * np.eye(4) for _, variance in targets.values()], (-1, 4, 4))
    table = TargetTable.of(list(targets), means, covariances, time, list(map(str, targets)) if named else None)
    ensemble = torch.tensor(np.reshape(clouds, (-1, 80, 2))).transpose(0, 1)
    return Estimate(time, table, means[:, :2].ravel(), 1.0, 1.0, False, ensemble, np.empty(0))


def test_the_linear_scenario_gets_the_rauch_tung_striebel_answer():
    run = SCENARIOS["linear"].simulate(0, 50)
    model, values = linear.MODEL, [readings.values for readings in run.readings]
    filtered, best = exact(values, [linear.TRANSITION] * 50, [model.process_covariance] * 50, 0.1, model.covariance)
    found = list(smoothed(tracked(run), run.parameters))
    means = np.array([mean for mean, _ in best])
    assert np.std([e.state for e in found] - means) < 0.02 < 0.1 < np.std([mean for mean, _ in filtered] - means)
    np.testing.assert_allclose([e.targets[0].position for e in found], means[:, :2], atol=0.06)
    np.testing.assert_allclose([e.targets[0].covariance for e in found], [c[:2, :2] for _, c in best], atol=0.006)


@pytest.mark.parametrize("named", [False, True])
def test_targets_that_come_and_go_get_their_exact_answers_across_blocks(named):
    random, times = np.random.default_rng(0), np.arange(700) / 2
    heard = {0: times, 1: times[100:300], 3: times[600:601], 4: times[5::7] if named else times[250:]}
    rows, best = {time: {} for time in times}, {}
    for target, own in heard.items():
        steps = 0.25 * np.diff(own, prepend=0)[:, None, None] * np.eye(2)
        values = random.normal(0, 0.3, (len(own), 2)).cumsum(axis=0)
        for time, (mean, spread), answer in zip(
            own, *exact(values, [np.eye(2)] * len(own), steps, 1.0, np.eye(2)), strict=True
        ):
            rows[time][target], best[time, target] = (mean, spread[0, 0]), answer
    found = list(smoothed((estimate_of(time, rows[time], named) for time in times), WALK))
    assert [(e.time, e.table.ids.tolist()) for e in found] == [(time, list(rows[time])) for time in times]
    for estimate in found:
        for target, particles in zip(estimate.targets, estimate.particles(), strict=True):
            mean, covariance = best[estimate.time, target.id]
            assert np.abs(np.array([target.position, particles.mean(axis=0)]) - mean).max() < 1e-3
            assert np.abs(target.covariance - covariance).max() < 1e-3


@pytest.mark.parametrize("named", [False, True])
@pytest.mark.parametrize(
    ("time", "place", "gain"),
    [(11.0, 1.0, 1 / 1.25), (11.0, 50.0, 0), (3.0, 1.0, 0), (1e9, 1.0, 0), (10.0, 1.0, 1.0)],
    ids=["step", "jump", "restart", "pause", "same stamp"],
)
def test_nothing_is_carried_back_across_a_jump_a_restart_or_a_long_pause(named, time, place, gain):
    pair = [estimate_of(10.0, {0: (np.zeros(2), 1.0)}, named), estimate_of(time, {0: (np.full(2, place), 0.5)}, named)]
    empty = estimate_of(time, {}, named)
    first, second, third = smoothed([*pair, empty], WALK)
    np.testing.assert_allclose(
        [first.table.positions[0], second.table.positions[0]], [[gain] * 2, [place] * 2], atol=1e-4
    )
    assert third.targets == ()


def test_a_tag_at_rest_gets_its_last_estimate_throughout():
    resting = [
        replace(estimate_of(t, {0: (np.full(2, t / 9), 2 - t / 9)}, True), mobility=np.zeros(1)) for t in range(10)
    ]
    np.testing.assert_allclose([e.table.positions[0] for e in smoothed(resting, WALK)], 1.0, atol=1e-4)


@pytest.mark.parametrize(("period", "most_bytes", "ahead"), [(1.0, 10**9, 250), (0.0, 100_000, 20)])
def test_an_endless_stream_is_read_only_a_bounded_way_ahead(monkeypatch, period, most_bytes, ahead):
    monkeypatch.setattr(blocks, "MOST_BYTES", most_bytes)
    made, one = count(), estimate_of(0.0, {0: (np.zeros(2), 1.0)}, False)
    assert len(list(islice(smoothed((replace(one, time=n * period) for n in made), WALK), 500))) == 500
    assert next(made) <= 500 + ahead


@pytest.mark.parametrize("name", ["multi_target", "acoustic"])
def test_smoothing_beats_the_filter_on_summed_targets(name):
    errors = []
    for run in map(SCENARIOS[name].simulate, range(3)):
        live = tracked(run)
        for *pair, true in zip(live, smoothed(live, run.parameters), true_positions(run), strict=True):
            errors.append([omat(estimate.table.positions, true) for estimate in pair])
    before, after = np.mean(errors, axis=0)
    assert after < 0.98 * before


@pytest.fixture(scope="module")
def walkers():
    run = tags.draw(np.random.default_rng(0), 40, 24)
    return run, tracked(run, run.plan)


def scores(run, estimates):
    """The distance, and whether the ellipse held the truth, for each update of a tag that walks."""
    pairs = [(t, run.truth[t.name]) for estimate in estimates for t in estimate.targets]
    walking = [(t, path.at(np.array([t.time]))) for t, path in pairs if np.ptp(path.positions, axis=0).any()]
    matches = [Match.of(t.position[None], t.covariance[None], true) for t, true in walking]
    return np.mean([(match.distances, match.held) for match in matches], axis=(0, 2))


def test_walkers_are_smoothed_in_free_space_with_honest_ellipses(walkers):
    run, live = walkers
    found = list(smoothed(live, run.parameters, run.plan))
    assert [(e.table.names, e.table.times.tolist()) for e in found] == [
        (e.table.names, e.table.times.tolist()) for e in live
    ]
    (before, _), (after, held) = scores(run, live), scores(run, found)
    assert after < 0.9 * before and 0.88 <= held < 1
    assert not Floor(run.plan, "cpu").blocked(torch.tensor(np.concatenate([e.table.positions for e in found]))).any()


def test_the_ellipse_factor_widens_smoothed_ellipses_once_and_moves_nothing():
    run = tags.draw(np.random.default_rng(0), 12, 4)
    steady = {"motion.model": "constant_velocity", "motion.noise": 0.4, "motion.damping": 0.1}  # For the grid.
    runs = [replace(run, parameters=run.parameters.updated(steady | {"targets.ellipse_factor": k})) for k in (1.0, 4.0)]
    found = [smoothed(tracked(each, run.plan), each.parameters, run.plan) for each in runs]
    plain, wide = ([target for estimate in each for target in estimate.targets] for each in found)
    np.testing.assert_allclose([t.position for t in wide], [t.position for t in plain], atol=0.05)
    ratios = [one.covariance.trace() / other.covariance.trace() for one, other in zip(wide, plain, strict=True)]
    assert np.median(ratios) == pytest.approx(4.0, rel=0.01)


def test_walkers_are_followed_where_the_plan_is_wrong(walkers):
    run, cells = walkers[0], tags.PLAN.cells.copy()
    cells[:, 150:250] = -1
    wrong = FloorPlan(cells, tags.PLAN.resolution, tags.PLAN.origin)
    found = list(smoothed(tracked(run, wrong), run.parameters, wrong))
    assert scores(run, found)[0] < 1.3 * scores(run, walkers[1])[0]
    assert any(18 < target.position[0] < 22 for estimate in found for target in estimate.targets)
