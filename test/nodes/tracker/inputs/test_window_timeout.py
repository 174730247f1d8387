import pytest

from kviff_ros.nodes.tracker.inputs.window_timeout import BATCH, WindowTimeout


def test_a_few_readings_wait_for_the_window_and_a_margin():
    timeout = WindowTimeout()
    timeout.heard(0.0, 10.0, BATCH - 1)
    assert timeout.wait(20.0, window=0.4) == 0.5
    assert not timeout.batch_is_due(20.0)


def test_a_batch_of_tags_is_due_soon_after_its_first_reading_however_long_the_window():
    timeout = WindowTimeout()
    for arrival in (10.0, 10.01):
        timeout.heard(0.0, arrival, BATCH // 2)
    assert timeout.wait(10.02, window=5.0) == pytest.approx(0.01)
    assert (timeout.batch_is_due(10.02), timeout.batch_is_due(10.04)) == (False, True)
    timeout.closed()
    assert timeout.wait(10.04, window=5.0) == 5.1


def test_simulated_time_is_waited_for_until_it_passes_the_window_or_jumps():
    timeout = WindowTimeout()
    timeout.heard(7.0, 0.0, 0)
    assert [timeout.clock_is_on_its_way(now, 0.4) for now in (7.1, 7.49, 7.51, 1.0)] == [True, True, False, False]


def test_simulated_time_counts_as_stopped_only_after_five_looks_in_a_row():
    timeout = WindowTimeout()
    timeout.heard(7.0, 0.0, 0)
    assert [timeout.clock_is_on_its_way(now, 0.4) for now in [7.1] * 5 + [7.2] * 6] == [True] * 10 + [False]
