"""What must hold for any input."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from tracking_support import GRID, IDS, frames, site, track, walk

from kviff_ros import Readings

VALUES = st.one_of(st.floats(0, 100), st.floats(-100, 500), st.floats())
STEPS = st.one_of(st.sampled_from([0.1, 0.1, 0.0, -0.05, 1e-9, 60.0, -60.0, 86400.0, 1e9]), st.floats())
SET_UPS = st.fixed_dictionaries(
    {
        "filter__method": st.sampled_from(["kviff", "kviff", "kviff", "enkf", "pf", "kviff_paper"]),
        "filter__particles": st.sampled_from([2, 7, 40]),
        "filter__paper__steps": st.just(2),
        "motion__model": st.sampled_from(["random_walk", "constant_velocity", "hamiltonian"]),
        "sensors__scale": st.sampled_from(["linear", "db", "counts"]),
        "sensors__tails": st.sampled_from(["auto", "gaussian", "student_t"]),
        "sensors__noise": st.sampled_from([1e-6, 0.03, 10.0]),
        "targets__count": st.integers(0, 3),
        "targets__strength_std": st.sampled_from([0.0, 1.0]),
    }
)


@st.composite
def streams(draw):
    time, stream = 0.0, []
    for _ in range(draw(st.integers(1, 8))):
        stamp = time + draw(STEPS)
        time = stamp if abs(stamp) < 1e12 else time
        rows = draw(st.one_of(st.just(list(range(25))), st.lists(st.integers(0, 24), max_size=6)))
        values = draw(st.lists(VALUES, min_size=len(rows), max_size=len(rows)))
        places = GRID[rows] + draw(st.one_of(st.just(0.0), st.floats()))
        stream.append(Readings(stamp, np.array(values), tuple(IDS[row] for row in rows), places))
    return stream


@pytest.mark.filterwarnings("error::RuntimeWarning")  # NumPy's would land in the node's log, beside the report.
@settings(max_examples=120, derandomize=True, deadline=None, database=None)
@given(SET_UPS, streams())
def test_any_readings_leave_the_estimates_finite_and_the_covariances_positive(set_up, stream):
    for estimate in track(site(**set_up), stream)[0]:
        assert np.isfinite([estimate.time, estimate.ess, estimate.fit, *estimate.state]).all()
        assert np.isfinite(estimate.particles()).all()
        for target in estimate.targets:
            assert np.isfinite([*target.velocity, *target.velocity_covariance.ravel(), target.strength]).all()
            assert np.linalg.eigvalsh(target.covariance)[0] > 0


@settings(max_examples=8, derandomize=True, deadline=None, database=None)
@given(st.permutations(range(25)), st.permutations(range(25)), st.sampled_from(["kviff", "enkf"]))
def test_the_order_of_the_sensors_does_not_matter(layout, message, method):
    readings, ids, plain = (
        frames(walk([[1, 1], [-2, 0]], 3)),
        np.array(IDS),
        site(targets__count=2, filter__method=method),
    )
    shuffled = plain.updated({"sensors.ids": ids[layout], "sensors.x": GRID[layout, 0], "sensors.y": GRID[layout, 1]})
    found = track(shuffled, [Readings(one.time, one.values[message], tuple(ids[message])) for one in readings])[0]
    np.testing.assert_array_equal([one.state for one in found], [one.state for one in track(plain, readings)[0]])
