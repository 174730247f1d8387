import numpy as np
import pytest
from recording_support import DATA, needs_recordings, read

from kviff_ros.core.faults import Faults
from kviff_ros.io import clocks
from kviff_ros.io.clocks import ClockCheck, estimate_delays
from kviff_ros.parameters.parameters import Parameters


def heard(kind, seed=0):
    """Two minutes of stamps and sensor rows, for eight sensors that each miss a tenth."""
    rng = np.random.default_rng(seed)
    times = {
        "packets": np.cumsum(rng.uniform(0.3, 0.7, 240))[:, None] + rng.uniform(0, 0.003, (240, 8)),
        "regular": np.arange(240)[:, None] / 2 + np.zeros(8),
        "independent": np.cumsum(rng.uniform(0.3, 0.7, (400, 8)), axis=0),
    }[kind]
    row, sensors = np.nonzero((rng.random(times.shape) < 0.9) & (times < 120))
    return times[row, sensors], sensors


@pytest.mark.parametrize(("kind", "tolerance"), [("packets", 0.003), ("regular", 0.5), ("independent", 0.5)])
def test_offsets_are_found_from_the_stamps_alone(kind, tolerance):
    (times, sensors), delays = heard(kind), np.array([20, 0, 0, -3600, 0, 7.3, 0, 0, 0])
    found = estimate_delays(times + delays[sensors], sensors, 9)
    assert found == pytest.approx(delays, abs=tolerance) and not found[delays == 0].any()


def test_shared_packets_tell_an_offset_in_a_log_that_was_cut_to_a_span_of_time():
    times, sensors = heard("packets")
    times = times + 20 * (sensors == 2)
    kept = (times > 25) & (times < 115)
    assert estimate_delays(times[kept], sensors[kept], 8) == pytest.approx(20 * np.eye(8)[2], abs=0.003)


@pytest.mark.parametrize("kind", ["packets", "regular", "independent"])
@pytest.mark.parametrize(
    "in_range",
    [
        lambda t, s: (s > 1) | ((t > 40) == (s == 0)),
        lambda t, s: np.abs(t - 15 * s) < 12,
        lambda t, s: (s == 0) == (t > 80),
        lambda t, s: (s < 3) == (t > 60),
    ],
    ids=["one joins and one dies", "along a corridor", "out to a lone sensor", "two rooms"],
)
def test_sensors_that_hear_at_different_times_are_not_taken_for_late(kind, in_range):
    for seed in range(3):
        times, sensors = heard(kind, seed)
        kept = in_range(times, sensors)
        assert not estimate_delays(times[kept], sensors[kept], 8).any()


@pytest.mark.parametrize("correct", [True, False])
def test_a_stream_longer_than_what_is_held_gives_the_offset_and_a_report(monkeypatch, correct):
    monkeypatch.setattr(clocks, "_KEPT", 400)
    (times, sensors), check = heard("packets"), ClockCheck(faults := Faults(), correct)
    for rows in np.array_split(np.random.default_rng(0).permutation(len(times)), 20):
        check.note(times[rows] - 60 * (sensors[rows] == 1), np.array(list("abcdefgh"), object)[sensors[rows]])
    assert check.delays() == pytest.approx({"b": -60} if correct else {}, abs=0.003)
    assert "the clock of b is 60.0 s behind the others" in faults.messages["clock offset"]


@needs_recordings
@pytest.mark.parametrize("folder", ["ble/calibration", "ble/at_rest", "flat/calibration", "powder/calibration"])
def test_real_recordings_have_no_offset_until_one_is_added(folder):
    times, names, _ = zip(*read(DATA / folder / "readings.csv", Parameters())[0], strict=True)
    ids, sensors = np.unique(names, return_inverse=True)
    for delays in (np.zeros(len(ids)), 20.0 * (np.arange(len(ids)) < 2)):
        assert estimate_delays(times + delays[sensors], sensors, len(ids)) == pytest.approx(delays, abs=0.01)
