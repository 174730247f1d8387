from datetime import datetime

import numpy as np
import pytest
from stonesoup.metricgenerator.ospametric import GOSPAMetric
from stonesoup.types.state import State

from kviff_ros.core.truth import Path
from kviff_ros.evaluation.scores import Match, gospa, omat


def test_omat_takes_the_best_matching():
    assert omat(np.array([[0.0, 0], [10, 0]]), np.array([[10.0, 3], [0, 1]])) == 2


@pytest.mark.parametrize(("found", "true"), [(1, 1), (3, 3), (2, 4), (4, 1), (0, 2), (3, 0)])
def test_gospa_matches_stone_soups(found, true):
    random = np.random.default_rng(found + 10 * true)
    for _ in range(5):
        sides = [random.uniform(0, 2, (count, 2)) for count in (found, true)]
        states = [[State(point, timestamp=datetime(2000, 1, 1)) for point in side] for side in sides]
        theirs = GOSPAMetric(p=1, c=1.0).compute_gospa_metric(*states)[0].value["distance"]
        assert gospa(*sides, 1.0) == pytest.approx(theirs)


def test_the_ellipse_holds_95_percent_of_a_gaussian():
    covariance = np.array([[2.0, 0.9], [0.9, 1.0]])
    draws = np.random.default_rng(0).multivariate_normal([0, 0], covariance, 3000)
    held = [Match.of(np.zeros((1, 2)), covariance[None], draw[None]).held for draw in draws]
    assert np.mean(held) == pytest.approx(0.95, abs=0.012)


def test_a_path_is_interpolated_but_not_across_an_absence():
    times = np.array([0.0, 1, 2, 3, 50, 51])
    found = Path(times, np.column_stack([times, -times])).at(np.array([-5, 1.5, 20, 50, 60]))
    np.testing.assert_array_equal(found[:, 0], [np.nan, 1.5, np.nan, 50, np.nan])
