import numpy as np
from live_support import table

from kviff_ros.cli.scorecard import Scorecard
from kviff_ros.core.truth import Path
from kviff_ros.plots.scene.history import Moment


def test_scores_are_those_worked_out_by_hand():
    truth = {"walker": Path(np.arange(5.0), np.array([(10.0 * t, 0) for t in range(5)]))}
    estimates = {0.5: [(5, 1)], 1.5: [(15, 2)], 2.5: [(25, 9), (90, 90)], 3.5: [], 9.0: [(0, 0)]}
    frames = [Moment(time, table(None, points, time, np.eye(2))) for time, points in estimates.items()]
    scores = Scorecard(truth)
    assert [len(frame.truth) for frame in scores.scored(frames)] == [1, 1, 1, 1, 0]
    assert scores.lines(counting=True) == [
        "updates scored: 3",
        "median error: 2",
        "mean error: 4",
        "truth within the 95% ellipse: 66.7%",
        "right number of targets: 50.0%",
    ]


def heard(*rows):
    """An update of tags from (name, time, x, y), with unit covariances."""
    numbers = np.array([row[1:] for row in rows], float)
    return Moment(numbers[:, 0].max(), table([row[0] for row in rows], numbers[:, 1:], numbers[:, 0], np.eye(2)))


def test_tags_are_scored_by_name_each_at_its_own_time():
    walk = Path(np.arange(5.0), np.array([(10.0 * t, 0) for t in range(5)]))
    fixed = Path.of_stops(np.array([[-np.inf, np.inf]]), np.array([[10.0, 1]]))
    scores = Scorecard({"keys": walk, "aabbccddeeff": fixed, "absent": walk})
    updates = [
        heard(("keys", 1, 10, 1), ("AA:BB:CC:DD:EE:FF", 1.5, 10, 3), ("stranger", 1, 0, 0)),
        heard(("keys", 2, 20, 9)),
    ]
    assert [len(update.truth) for update in scores.scored([*updates, heard(("keys", 9, 0, 0))])] == [2, 1, 0]
    assert scores.lines(counting=True) == [
        "updates scored: 3",
        "tags scored: 2 of the truth's 3",
        "median error: 2",
        "mean error: 4",
        "truth within the 95% ellipse: 66.7%",
    ]


def test_a_truth_without_names_serves_only_for_a_tag_that_stays_alone():
    truth, alone = {"0": Path(np.arange(2.0), np.zeros((2, 2)))}, [heard(("keys", 0.5, 3, 4))] * 1100
    for updates, scored in ((alone, 1100), ([*alone, heard(("phone", 0.5, 0, 0))], 0)):
        scores = Scorecard(truth)
        assert len(list(scores.scored(updates))) == len(updates)
        assert (scores.lines(False)[0], scores.named) == (f"updates scored: {scored}", bool(scored))
