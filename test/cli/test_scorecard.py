import numpy as np

from kviff_ros.cli.scorecard import Scorecard, Update
from kviff_ros.core.truth import Path


def test_scores_are_those_worked_out_by_hand():
    truth = {"walker": Path(np.arange(5.0), np.array([(10.0 * t, 0) for t in range(5)]))}
    estimates = {0.5: [(5, 1)], 1.5: [(15, 2)], 2.5: [(25, 9), (90, 90)], 3.5: [], 9.0: [(0, 0)]}
    frames = [
        Update(time, range(len(points)), np.array(points, float), np.array([np.eye(2)] * len(points)))
        for time, points in estimates.items()
    ]
    scores = Scorecard(truth)
    assert [len(frame.truth) for frame in scores.scored(frames)] == [1, 1, 1, 1, 0]
    assert scores.lines(counting=True) == [
        "updates scored: 3",
        "median error: 2",
        "mean error: 4",
        "truth within the 95% ellipse: 66.7%",
        "right number of targets: 50.0%",
    ]
