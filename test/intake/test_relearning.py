"""Sensors that change while the tracker runs, and values that only look like readings."""

from dataclasses import replace

import numpy as np
import pytest
from tag_support import IDS, PLACES, error, follow, hall, heard, loops, messages, misses

from kviff_ros import Readings, Tracker
from kviff_ros.intake.reading_gate import Fillers

PATHS = loops(120, 6)
VALUES = heard(PATHS)


def test_a_healthy_network_is_left_exactly_as_calibrated():
    tracker = follow(hall(), messages(VALUES))[1]
    assert (tracker.learnt(), tracker.status().relearnt, tracker.faults.counts) == ({}, (), {})


def test_swapped_receivers_are_named_and_relearnt():
    swapped = VALUES - 12 * np.isin(range(12), [0, 1, 6]) * (np.arange(120) >= 20)[:, None, None]
    tracks, tracker = follow(hall(), messages(swapped))
    assert tracker.status().relearnt == ("r00", "r01", "r06")
    assert "dB" in tracker.faults.messages["sensor changed"]
    assert 10 * np.log10(tracker.learnt()["sensors.gain"]) == pytest.approx(
        -12 * np.isin(range(12), [0, 1, 6]), abs=1.5
    )
    for first, bound in ((20, 1.6), (90, 1.2)):  # From the swap on, and once they have been relearnt.
        assert np.median(misses(tracks, PATHS, first)[0]) < bound * error(hall(), VALUES, PATHS, first=first)


def test_so_are_those_under_summed_targets():
    summed = 10 * np.log10((10 ** (heard(PATHS[:, :2], noise=0) / 10)).sum(axis=1))
    summed += (
        np.random.default_rng(0).normal(0, 1, summed.shape) - 12 * (np.arange(12) == 5) * (np.arange(120) > 20)[:, None]
    )
    readings = [replace(one, tags=None) for one in messages(summed[:, None])]
    tracker = follow(hall(targets__count=2, sensors__noise=1, targets__initial_state=PATHS[0, :2].ravel()), readings)[1]
    assert tracker.status().relearnt == ("r05",)
    assert 10 * np.log10(tracker.learnt()["sensors.gain"][5]) == pytest.approx(-12, abs=2)


def test_a_moved_receiver_is_found():
    moved = PLACES + np.outer(np.arange(12) == 5, [4, -3])
    tracker = follow(hall(), messages(heard(PATHS, sensors=moved)))[1]
    learnt = tracker.learnt()
    assert "r05" in tracker.faults.messages["sensor moved"]
    assert np.column_stack([learnt["sensors.x"], learnt["sensors.y"]]) == pytest.approx(moved, abs=1.5)


@pytest.mark.parametrize("filler", [-200, -128, 0, 100, 127])
@pytest.mark.parametrize("tagged", [True, False])
def test_a_filler_is_taken_as_not_heard(filler, tagged):
    values = VALUES[:30, :1].round()

    def run(faint):
        readings = list(messages(np.where(values < -75, faint, values)))
        return follow(hall(), readings if tagged else [replace(one, tags=None) for one in readings])

    (filled, tracker), (missing, _) = run(filler), run(np.nan)
    assert tracker.faults.counts == {"filler": (values < -75).sum()}
    assert next(iter(filled.values()))[-1].position == pytest.approx(
        next(iter(missing.values()))[-1].position, abs=1e-4
    )


def test_the_same_number_among_real_readings_is_real():
    assert not Fillers("db").find(np.array([97.0, 100, 102, -128, -125])).any()
    assert not Fillers("counts").find(np.array([0.0, 100])).any()


@pytest.mark.parametrize(
    ("value", "remedy"), [(186.0, "-70 dBm logged as an unsigned byte"), (70.0, "without its minus")]
)
@pytest.mark.parametrize("tags", [None, ("a",)])
def test_misread_decibels_get_their_likely_cause(value, remedy, tags):
    tracker = follow(hall(targets__strength_std=2), [Readings(1.0, np.array([value]), IDS[:1], tags=tags)])[1]
    assert remedy in tracker.faults.messages["wild reading"]


def test_values_that_are_no_numbers_are_left_out_and_never_raise():
    tracker = Tracker(hall(sensors__fading=[]))
    (estimate,) = tracker.feed(Readings(1.0, [None, "loud", "-70", *VALUES[0, 0, 3:]]))
    assert (len(estimate.sensor_ids), tracker.faults.counts) == (10, {"not a number": 2})
    for bad in (
        Readings(None, VALUES[0, 0]),
        Readings(2.0, None),
        Readings(2.0, [1], 5),
        Readings(2.0, [1], [[1]], "x"),
    ):
        assert tracker.feed(bad) == []
    assert tracker.faults.counts.total() == 2 + 1 + 3


def test_an_address_finds_its_sensor_however_it_is_spelt():
    tracker = Tracker(hall(sensors__ids=["b827eb4521b4", *IDS[1:]]))
    (estimate,) = tracker.feed(Readings(1.0, VALUES[0, 0], ("B8:27:EB:45:21:B4", *IDS[1:])))
    assert "b827eb4521b4" in estimate.sensor_ids and not tracker.faults.counts


def test_a_receiver_that_is_uncovered_goes_back_to_its_calibration():
    readings = list(messages(VALUES - 12 * (np.arange(12) == 5) * (np.arange(120) < 40)[:, None, None]))
    tracker = follow(hall(), readings[:40])[1]
    assert tracker.status().relearnt == ("r05",)
    follow(tracker, readings[40:])
    assert (tracker.status().faulty, tracker.learnt()) == ((), {})
