"""The default tails' density and the flattening of weights, as compiled loops."""

import numpy as np

from kviff_ros.accel.dispatch import Array, compiled
from kviff_ros.accel.loops.fast_exp import f32, fast_gaussian


@compiled
def log_cauchy_mixture(z: Array, light: float, heavy: float) -> Array:
    """Σ log(light · exp(−z² / 2) + heavy / (1 + z²)) over each row. The terms are multiplied, to save logarithms."""
    flat, (n, m) = z.reshape(-1), z.shape
    density, sums = np.empty(n * m, f32), np.zeros(n)
    for i in range(n * m):
        squared = min(f32(flat[i] ** 2), f32(5e21))
        peak = f32(light) * fast_gaussian(squared) if squared < 80 else f32(0)
        density[i] = peak + f32(heavy) / (f32(1) + squared)
    for i in range(n):
        product = 1.0
        for s in range(i * m, (i + 1) * m):
            product *= density[s]
            if product < 1e-250:
                sums[i], product = sums[i] + np.log(product), 1.0
        sums[i] += np.log(product)
    return sums


@compiled
def highest_power(log_weights: Array, powers: Array, least_share: float) -> tuple[float, float]:
    """The first of falling `powers` that leaves enough of the weights effective, or 0; and the share at the first."""
    top, first = -np.inf, 0.0
    for log_weight in log_weights:
        top = max(top, log_weight)
    for index, power in enumerate(powers):
        total = squares = f32(0)
        for i in range(len(log_weights)):
            weight = fast_gaussian(f32(2 * power * (top - log_weights[i])))
            total, squares = total + weight, squares + weight * weight
        share = float(total) ** 2 / float(squares) / len(log_weights)
        first = first if index else share
        if share >= least_share:
            return power, first
    return 0.0, first
