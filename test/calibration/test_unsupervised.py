from dataclasses import replace

import numpy as np
import pytest
from calibration_walks import GAINS, LAWS, PLACES, Walk, loops, lying_at, tagged
from pytest import approx

from kviff_ros.calibration.data.gathering import gather
from kviff_ros.calibration.data.visits import into_visits
from kviff_ros.calibration.fitting.locating import Cells, surrounded
from kviff_ros.calibration.procedure import calibrate
from kviff_ros.calibration.reporting.report import describe
from kviff_ros.core.area import Area
from kviff_ros.core.errors import InputError
from kviff_ros.core.faults import Faults
from kviff_ros.models.floor_plan import FloorPlan
from kviff_ros.models.site import Site
from kviff_ros.parameters.parameters import Parameters

NO_FLOOR = {"background": np.zeros(9), "noise": 1.5}


def brisk(times, phase):
    return loops(2 * times, phase)


def unlabelled(walk):
    return gather(walk.recording(), None, Parameters(walk.given()), Faults())


def assert_sensors_learnt(values, walk, decibels=1.2):
    def fall(exponent, offset):  # Between two usual distances. A larger exponent and offset can give much the same.
        near, far = np.ptp(walk.layout[:, 0]) * np.array([0.2, 0.8]) + offset
        return exponent * np.log(far / near)

    found, law = fall(values["signal.exponent"], values["signal.offset"]), walk.law
    assert found == approx(fall(law["exponent"], law["offset"]), rel=0.2)
    assert np.abs(10 * np.log10(values["sensors.gain"] / GAINS)).max() < decibels  # They span 6 dB.


@pytest.mark.parametrize("scale", LAWS)
def test_the_law_and_the_path_come_back_from_the_readings_alone(scale):
    walk, ticks = Walk(scale, 150, path=brisk), []
    calibration = calibrate(walk.recording(), None, walk.given(), progress=lambda *tick: ticks.append(tick))
    assert_sensors_learnt(calibration.values, walk)
    located = calibration.located
    errors = located.positions[:, 0] - brisk(located.fit.visits.times, 0.0)
    assert np.median(np.hypot(*errors.T)) < 0.5  # A tenth of the spacing.
    speed = calibration.values["motion.noise"] / np.sqrt(2 * calibration.values["motion.damping"])
    assert speed == approx(np.sqrt(np.mean(np.diff(walk.paths[0], axis=0) ** 2)) / 0.5, rel=0.25)
    assert not calibration.warnings and ticks == sorted(ticks) and ticks[-1][0] == ticks[-1][1] > 3


def test_two_summed_targets_are_learnt_from_at_once():
    """The worst gain is 1 to 2 dB off, by the seed."""
    walks = [Walk("linear", 120, strengths=(1.0, 2.0), path=brisk, seed=seed) for seed in range(3)]
    found = [calibrate(walk.recording(), None, walk.given() | {"targets.count": 2}).values for walk in walks]
    names = "signal.exponent", "signal.offset", "sensors.gain"
    assert_sensors_learnt({name: np.median([v[name] for v in found], axis=0) for name in names}, walks[0], decibels=1.8)


def test_millimetres_far_from_the_origin_and_sensors_that_move_change_nothing():
    shift, law = np.array([5e8, -3e9, 0.0]), {"amplitude": 1e-5 * 1000**2.6, "offset": 400.0, **NO_FLOOR}
    walk = Walk(
        frames=150,
        layout=1000 * PLACES + shift,
        law=law,
        path=lambda times, phase: 1000 * brisk(times, phase) + shift[:2],
        drift=lambda times: np.sin(times / 9)[:, None, None] * np.array([700.0, -400.0, 0.0]),
    )
    assert_sensors_learnt(calibrate(walk.recording(positions=True), None, walk.given(layout=False)).values, walk)


def test_each_tag_has_its_own_power_and_those_that_rest_do_not_slow_the_motion():
    walks = {
        "loud": Walk(frames=100, strengths=(6.0,), law=NO_FLOOR, path=brisk),
        "quiet": Walk(frames=100, law=NO_FLOOR, path=lambda t, _: brisk(t, 2.0), seed=1),
        "desk": Walk(frames=1000, law=NO_FLOOR, path=lying_at(3.0, 7.0), seed=2),
    }
    recording, faults = tagged(walks), Faults()
    recording += [
        replace(r, values=r.values[:1], ids=r.ids[:1], tags=("next door",)) for r in walks["desk"].recording()
    ]
    calibration = calibrate(recording, None, walks["loud"].given(), faults)
    assert_sensors_learnt(calibration.values, walks["loud"])
    powers = dict(
        zip(calibration.misses.dataset.names, calibration.located.fit.unknowns()["powers"].tolist(), strict=True)
    )
    loud, quiet, desk = map(powers.get, walks)
    assert np.exp([loud - quiet, desk - quiet]) == approx([6, 1], rel=0.25)
    speed = calibration.values["motion.noise"] / np.sqrt(2 * calibration.values["motion.damping"])
    assert speed == approx(0.58, rel=0.3)
    assert faults.counts["rare tag"] == 1000


def test_a_target_that_lies_still_is_too_little_to_learn_from():
    walk = Walk(frames=200, law=NO_FLOOR, path=lying_at(3.0, 7.0))
    calibration = calibrate(walk.recording(), None, walk.given())
    assert [warning[:24] for warning in calibration.warnings] == ["too little to learn from"]
    assert set(calibration.values["sensors.gain"]) == {1.0} and not calibration.moved
    assert describe(calibration).startswith("Nothing was learnt")
    assert min(calibration.values["sensors.noise"]) > 5


@pytest.mark.parametrize("known", [True, False], ids=["with a truth", "without"])
def test_dbm_without_their_sign_are_refused_with_the_remedy(known):
    walk = Walk(frames=100, law=NO_FLOOR, path=brisk)
    walk.values *= -1
    with pytest.raises(InputError, match="without the minus sign: negate them"):
        calibrate(walk.recording(), walk.truth() if known else None, walk.given())


@pytest.mark.parametrize("known", [True, False], ids=["with a truth", "without"])
@pytest.mark.parametrize("scale", ["db", "linear"])
def test_distances_given_as_levels_are_named(scale, known):
    walk = Walk(frames=100, law=NO_FLOOR | {"noise": 3.0}, path=brisk)
    walk.values, walk.scale = 10 ** ((-50 - walk.values) / 30), scale
    with pytest.raises(InputError, match=r"rise with the distance.* If they are distances"):
        calibrate(walk.recording(), walk.truth() if known else None, walk.given())


def test_levels_that_are_truly_positive_are_taken():
    walk = Walk(frames=100, law=NO_FLOOR | {"amplitude": 1e8}, path=brisk)
    assert_sensors_learnt(calibrate(walk.recording(), None, walk.given()).values, walk)


def test_rests_are_told_from_the_readings():
    def pausing(times, phase):
        return brisk(np.interp(times - 1000, [0, 64, 192, 256], [0, 64, 64, 128]), phase)

    visits = into_visits(unlabelled(Walk(frames=512, law=NO_FLOOR, path=pausing)), np.zeros(1), 5.0)
    (rest,) = np.flatnonzero(visits.resting)
    assert visits.dataset.times[visits.first[[rest, rest + 1]]].tolist() == [1064, 1192]


def test_a_long_recording_is_cut_down_to_stretches_from_all_over_it():
    visits = into_visits(unlabelled(Walk(frames=3000, path=brisk)), np.zeros(1), 5.0).thinned(300)
    assert 250 <= len(visits) <= 300 and np.ptp(visits.times) > 1000
    assert np.abs(visits.times[visits.of_readings] - visits.dataset.times).max() < 2


def test_a_cells_room_is_its_free_share():
    plan = FloorPlan(np.array([[0, 0, 100, -1], [0, 0, 0, 0]], np.int8), 1.0, (4.0, 0.0, np.pi / 2))
    cells = Cells.over(Area(np.array([2.0, 0.0]), np.array([4.0, 4.0])), Site(plans=(plan,)), 500)
    nearest = [np.hypot(*(cells.centres - (x, y + 0.5)).T).argmin() for y in range(4) for x in (2.5, 3.5)]
    assert cells.free[nearest].tolist() == [1, 1, 1, 1, 1, 0, 1, 0]


def test_no_place_within_the_sensors_hull_is_preferred_to_another():
    """A slope would draw a target that stays at a corner sensor inwards, a little at every step."""
    dataset = Walk(frames=20).dataset()
    assert surrounded(PLACES[:, :2], dataset).tolist() == [1.0] * 9
    assert surrounded(np.array([[-4.0, 5.0]]), dataset) < 0.1
