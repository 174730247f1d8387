import numpy as np
import pytest
import torch
from scipy.linalg import expm

from kviff_ros import Parameters
from kviff_ros.models.motion import Motion


@pytest.mark.parametrize("damping", [0.0, 0.22])
def test_summed_targets_and_tags_get_the_one_exact_noise_of_a_damped_velocity(damping):
    parameters = Parameters({"motion.model": "constant_velocity", "motion.noise": 0.4, "motion.damping": damping})
    motion, gap = Motion(parameters, torch.device("cpu")), 10.0
    # Van Loan's method integrates the differential equation itself.
    drift, noise = np.array([[0, 1], [0, -damping]]), np.diag([0, 0.4**2])
    blocks = expm(np.block([[-drift, noise], [np.zeros((2, 2)), drift.T]]) * gap)
    exact = np.kron(blocks[2:, 2:].T @ blocks[:2, 2:], np.eye(2))
    (matrix,), (root,) = motion.transitions(np.array([gap]))
    assert motion.covariance(gap) == pytest.approx(exact)
    assert root @ root.T == pytest.approx(exact)
    assert matrix == pytest.approx(np.kron(blocks[2:, 2:].T, np.eye(2)))
