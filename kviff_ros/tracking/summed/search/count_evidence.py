"""The marginal likelihood of one scan in dB for each number of targets, by Monte Carlo over their places.

Real readings fade by several dB, so a scan leaves the targets' places wide open, with several modes. Laplace's
approximation fails there, and plain sampling from the prior works. docs/counting.md has the equations.
"""

from dataclasses import dataclass

import numpy as np

from kviff_ros.core.readings import Array
from kviff_ros.filters.stats.tails import student_loss, student_weight
from kviff_ros.models.signal_law import DB

DOF = 5.0  # of the Student-t noise: the dips of fading are deeper than a Gaussian's
_FADED = 2.3  # The noise of a signal well above the floor, over that of the floor itself: 8.8 dB against 3.8 outdoors.
_KNEE = 1.6 * DB  # dB of fading from which its bias on a sum grows linearly; within 5% of the exact bias up to 8 dB


@dataclass(frozen=True, eq=False)
class CountEvidence:
    """What one scan says for H numbers of targets.

    Attributes:
        log_evidence: (H, 1 + m) of the whole scan, then of the scan without each sensor.
        effective: (H,) how many draws carry it.
        scatter: (H,) the posterior mean of the squared residuals, weighted as Student's t does; 1 at the right noise.
    """

    log_evidence: Array
    effective: Array
    scatter: Array

    def for_one_more(self) -> Array:
        """(H − 1,) log Bayes factors, each without the sensor that speaks most for the additional target."""
        return np.diff(self.log_evidence, axis=0).min(axis=1)


def floor_noise(noise: Array, signals: Array, background: Array) -> Array:
    """(m,) the noise at the floor of sensors whose noise is (m,) overall, for one target with (N, m) signals."""
    share = signals / (signals + background + np.finfo(signals.dtype).tiny)
    return noise / np.sqrt(1 + (_FADED**2 - 1) * np.square(share).mean(axis=0))


def sum_bias(fading: Array) -> Array:
    """Twice the dB by which two equal log-normal signals, of this spread in dB, read above their medians' sum."""
    return np.square(fading) / (2 * float(DB) * np.hypot(1, fading / float(_KNEE)))


def count_evidence(signals: Array, background: Array, noise: Array, fewest: int) -> CountEvidence:
    """Weigh the counts from `fewest` to K, of which each takes the first of the targets drawn.

    Args:
        signals: (K, N, m) N draws of what K targets give each sensor, as multiples of the power that it read.
        background: (m,) on the same scale.
        noise: (m,) in dB, at the floor.
    """
    total, squares = (np.cumsum(np.insert(x, 0, 0, axis=0), axis=0)[fewest:] for x in (signals, np.square(signals)))
    mean = total + background + 1e-18
    heard, separately = np.square(total / mean), squares / np.square(mean)
    # Each signal fades by itself, so a sum fades less than its parts, and in dB it lies above their medians' sum.
    variance = np.square(noise) * (1 + (_FADED**2 - 1) * separately)
    bias = sum_bias(_FADED * noise) * (heard - separately)
    squared = np.square(float(DB) * np.log(mean) + bias) / (variance * (DOF - 2) / DOF)
    losses = student_loss(squared, DOF) + np.log(variance) / 2

    log_weights = np.insert(losses, 0, 0, axis=2) - losses.sum(axis=2, keepdims=True)
    peak = log_weights.max(axis=1)
    weights = np.exp(log_weights - peak[:, None])
    mass = weights.sum(axis=1)
    whole = weights[..., 0] / mass[:, :1]
    scatter = (whole * (squared * student_weight(squared, DOF)).mean(axis=2)).sum(axis=1)
    return CountEvidence(peak + np.log(mass / signals.shape[1]), 1 / np.square(whole).sum(axis=1), scatter)
