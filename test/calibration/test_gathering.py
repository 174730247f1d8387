from dataclasses import replace

import numpy as np
import pytest
from calibration_walks import IDS, PLACES, Walk, loops, tagged

from kviff_ros.calibration.data.gathering import gather, layout_values
from kviff_ros.core.errors import InputError
from kviff_ros.core.faults import Faults
from kviff_ros.core.readings import Readings
from kviff_ros.core.truth import Path
from kviff_ros.parameters.parameters import Parameters

NO_LAYOUT = Parameters({"sensors.scale": "db"})


def wandering(times):
    return np.sin(times)[:, None, None] * np.array([1.0, 0.0, 0.0])


def test_what_cannot_be_fitted_is_left_out_and_counted():
    walk, faults = Walk(frames=100), Faults()
    walk.values[3, 0], walk.values[4, 1], walk.values[5, 2] = np.nan, -np.inf, 1e256
    walk.places[10:60, 3, :2] = 9.4e6, -4.5e6  # A GPS at 0°, 0°.
    walk.values[20:30, 4] = -40.0
    walk.paths[0][90:] = np.nan
    dataset = walk.dataset(positions=True, faults=faults)
    left_out = {"not a number": 2, "wild reading": 1, "position jump": 50, "stuck sensor": 10, "no truth": 90}
    assert faults.counts == left_out
    assert len(dataset) == 900 - sum(left_out.values())


def test_whole_decibels_that_repeat_by_chance_are_kept():
    walk = Walk(frames=200)
    walk.values = walk.values.round()
    assert len(walk.dataset()) > 0.99 * 1800


def test_a_jump_of_the_truth_is_bridged():
    walk = Walk(frames=100)
    good = walk.paths[0].copy()
    walk.paths[0][40] = 9.4e6, -4.5e6
    assert np.abs(walk.dataset().walk[::9] - good).max() < 0.01


def test_the_order_of_the_readings_does_not_matter():
    walk = Walk(frames=50)
    backwards = [replace(r, values=r.values[::-1], ids=r.ids[::-1]) for r in walk.recording()[::-1]]
    dataset = gather(backwards, walk.truth(), Parameters(walk.given()), Faults())
    assert np.array_equal(dataset.values, walk.values.ravel())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda walk: walk.values.fill(np.nan), "needs 100 usable readings but has 0; .* not a finite number"),
        (lambda walk: walk.values.fill(2047.0), "2047 cannot be db; choose another --scale"),
        (lambda walk: setattr(walk, "scale", "counts"), "cannot be counts"),
    ],
)
def test_readings_that_allow_no_fit_are_refused(change, message):
    walk = Walk(frames=50)
    change(walk)
    with pytest.raises(InputError, match=message):
        walk.dataset()


def test_a_truth_on_another_clock_is_refused_with_both_spans():
    walk = Walk(frames=50)
    truth = {"0": Path(walk.times + 3600, walk.paths[0])}
    with pytest.raises(InputError, match=r"truth runs from 4600\.0 to 4624\.5 s and the readings from 1000\.0"):
        gather(walk.recording(), truth, Parameters(walk.given()), Faults())


def test_fixed_sensors_that_only_the_readings_place_become_a_layout():
    walk = Walk(frames=50)
    nameless = [replace(readings, ids=None) for readings in walk.recording(positions=True)]
    layout = layout_values(gather(nameless, walk.truth(), NO_LAYOUT, Faults()), NO_LAYOUT)
    assert layout["sensors.ids"] == list("012345678")
    assert np.array_equal(np.transpose([layout[f"sensors.{axis}"] for axis in "xyz"]), PLACES)


def test_moving_sensors_are_written_without_positions_and_need_ids():
    walk = Walk(frames=50, drift=wandering)
    assert layout_values(walk.dataset(positions=True), NO_LAYOUT) == {"sensors.ids": list(IDS)}
    with pytest.raises(InputError, match="sensors that move need an id"):
        gather([replace(r, ids=None) for r in walk.recording(positions=True)], walk.truth(), NO_LAYOUT, Faults())


def test_fillers_are_not_taken_for_readings():
    walk, faults = Walk(frames=100), Faults()
    faint = walk.values < -71
    walk.values[faint] = -200
    assert walk.dataset(faults=faults).values.min() >= -71
    assert faults.counts == {"filler": faint.sum()}


def test_a_clock_that_is_off_is_set_right_and_added_to_the_delay_given():
    walk, faults = Walk(frames=200), Faults()
    recording = [replace(r, values=r.values[1:], ids=IDS[1:]) for r in walk.recording()]
    recording += [Readings(r.time + 3600, r.values[:1], IDS[:1]) for r in walk.recording()]
    parameters = Parameters(walk.given() | {"sensors.delay": 2.0})
    dataset = gather(recording, walk.truth(), parameters, faults)
    assert np.array_equal(dataset.values, walk.values.ravel())
    assert layout_values(dataset, parameters)["sensors.delay"] == [3602.0] + [2.0] * 8
    assert "000" in faults.messages["clock offset"]


def test_tags_meet_their_truth_by_name_and_the_others_are_left_out():
    walks, faults = (
        {"AA:BB:CC:00:11:22": Walk(frames=50), "7": Walk(frames=50, path=lambda t, _: loops(t, 2))},
        Faults(),
    )
    truth = {"aabbcc001122": walks["AA:BB:CC:00:11:22"].truth()["0"], "7": walks["7"].truth()["0"]}
    dataset = gather(tagged(walks | {"stranger": Walk(frames=20)}), truth, Parameters(Walk().given()), faults)
    assert dataset.names == tuple(truth)
    assert np.array_equal(dataset.walk[::9], np.concatenate([walk.paths[0] for walk in walks.values()]))
    assert faults.counts == {"no truth": 180}


def test_a_truth_that_names_no_tag_is_refused_unless_one_is_chosen():
    walk = Walk(frames=50)
    recording = tagged({"keys": walk, "phone": Walk(frames=50, seed=1)})
    with pytest.raises(InputError, match=r"--set targets\.tags=NAME"):
        gather(recording, walk.truth(), Parameters(walk.given()), Faults())
    chosen = gather(recording, walk.truth(), Parameters(walk.given() | {"targets.tags": ["keys"]}), Faults())
    assert np.array_equal(chosen.values, walk.values.ravel())
