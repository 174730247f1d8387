import pytest

from kviff_ros.core.faults import Faults
from kviff_ros.nodes.tracker.inputs.readings import MOST_WAITING, Arrival, Backlog, times_of_arrival


def arrivals(*times):
    return [Arrival(None, index, time, 0) for index, time in enumerate(times)]


def emptied(backlog):
    return [backlog.pop().message for _ in range(len(backlog))]


def test_the_messages_of_several_topics_come_out_in_order_of_arrival():
    backlog = Backlog(10.0, faults := Faults())
    backlog.extend(arrivals(1, 3, 3, 2, 4), now=5)
    assert emptied(backlog) == [0, 3, 1, 2, 4]
    assert not faults.counts


def test_overdue_messages_are_dropped_and_counted_but_never_the_newest():
    backlog = Backlog(1.0, faults := Faults())
    backlog.extend(arrivals(1.0, 2.0, 2.5, 2.75), now=3.5)
    assert (len(backlog), faults.counts) == (2, {"dropped messages": 2})
    backlog.extend([], now=100.0)
    assert (emptied(backlog), faults.counts) == ([3], {"dropped messages": 3})


def test_only_so_many_wait():
    backlog = Backlog(1.0, faults := Faults())
    backlog.extend(arrivals(*[0.0] * (MOST_WAITING + 7)), now=0.0)
    assert (backlog.pop().message, faults.counts) == (7, {"dropped messages": 7})


def infos(received=(0, 0, 0), sent=(0, 0, 0)):
    return [{"received_timestamp": r, "source_timestamp": s} for r, s in zip(received, sent, strict=True)]


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        (infos(received=(110, 150, 170), sent=(1, 2, 3)), [110, 150, 170]),
        (infos(sent=(110, 150, 170)), [110, 150, 170]),  # Cyclone DDS
        (infos(sent=(9110, 9150, 9170)), [140, 180, 200]),  # with the sender's clock ahead
        (infos(sent=(10, 50, 70)), [140, 180, 200]),  # or behind
        (infos(sent=(5, 9150, 9170)), [100, 180, 200]),  # or two senders that disagree
        ([{}, *infos(received=(110, 150, 170))], [110, 110, 150, 170]),  # Humble's executor took the first.
        (infos(), [200, 200, 200]),
    ],
)
def test_messages_that_waited_keep_their_own_times(given, expected):
    assert times_of_arrival(given, last_look=100, now=200) == expected


def test_cyclones_time_of_the_take_is_not_an_arrival():
    taken_together = infos(received=(199, 199, 199), sent=(110, 150, 170))
    assert times_of_arrival(taken_together, 100, 200, "rmw_cyclonedds_cpp") == [110, 150, 170]
