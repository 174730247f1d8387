"""The Rauch-Tung-Striebel smoother's backward step, for Gaussians on the host with any batch axes."""

from typing import NamedTuple

import numpy as np

from kviff_ros.core.readings import Array


class Transition(NamedTuple):
    """How a filtered state x of d dimensions leads to a predicted one x⁻ of e dimensions.

    Attributes:
        cross: (..., d, e) the covariance between x and x⁻.
        mean, covariance: (..., e) and (..., e, e) of x⁻, with the process noise.
    """

    cross: Array
    mean: Array
    covariance: Array


def rts_correction(transition: Transition, later_mean: Array, later_covariance: Array) -> tuple[Array, Array]:
    """What to add to a filtered mean and covariance, given the smoothed ones of the next state.

    With the gain G = cross · P⁻⁻¹, these are G (later_mean − m⁻) and G (later_covariance − P⁻) Gᵀ.
    """
    transposed = np.linalg.solve(definite(transition.covariance), transition.cross.swapaxes(-1, -2))
    gain = transposed.swapaxes(-1, -2)
    shift = gain @ (later_mean - transition.mean)[..., None]
    return shift[..., 0], gain @ (later_covariance - transition.covariance) @ transposed


def has_jumped(gaps: Array, covariances: Array) -> np.ndarray:
    """Whether (..., d) gaps from predictions are larger than their covariances allow once in 100,000 times."""
    d = gaps.shape[-1]
    squared = (gaps * np.linalg.solve(definite(covariances), gaps[..., None])[..., 0]).sum(axis=-1)
    return squared >= d + 4 * (2 * d) ** 0.5 + 13


def definite(matrices: Array) -> Array:
    """Covariances that can be inverted, even those of copies of one particle or of a velocity that is always 0."""
    variances = np.abs(matrices.diagonal(axis1=-2, axis2=-1))
    lift = 1e-7 * variances + 1e-12 * variances.max(axis=-1, keepdims=True, initial=0) + 1e-24
    return (matrices + matrices.swapaxes(-1, -2)) / 2 + lift[..., None] * np.eye(matrices.shape[-1])
