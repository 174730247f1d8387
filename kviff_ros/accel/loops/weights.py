"""Twins that give densities and importance weights."""

import numpy as np

from kviff_ros.accel.dispatch import Array, twin
from kviff_ros.accel.loops.fast_exp import VANISHED, f32, fast_gaussian
from kviff_ros.accel.loops.moments import transposed

_LARGEST_SQUARE = 5e21  # Keeps the Cauchy density, and a product with it, clear of denormals.
_LEAST_PRODUCT = 1e-250  # One more factor cannot take this below the range of float64.


@twin("f8[2], f8, f8")
def log_cauchy_mixture(z: Array, light: float, heavy: float) -> Array:
    """The terms are multiplied, to save logarithms."""
    flat, (n, m) = z.reshape(-1), z.shape
    density, sums = np.empty(n * m, f32), np.zeros(n)
    for i in range(n * m):
        squared = min(f32(flat[i] ** 2), f32(_LARGEST_SQUARE))
        peak = f32(light) * fast_gaussian(squared) if squared < VANISHED else f32(0)
        density[i] = peak + f32(heavy) / (f32(1) + squared)
    for i in range(n):
        product = 1.0
        for s in range(i * m, (i + 1) * m):
            product *= density[s]
            if product < _LEAST_PRODUCT:
                sums[i], product = sums[i] + np.log(product), 1.0
        sums[i] += np.log(product)
    return sums


@twin("f8[2], f4[1], f8")
def tempered_rows(log_weights: Array, powers: Array, least_share: float) -> tuple[Array, Array]:
    """Each row stops at the first power that will do."""
    rows, n = log_weights.shape
    result, shares = np.empty((rows, n)), np.empty(rows)
    for row in range(rows):
        values, top = log_weights[row], -np.inf
        for value in values:
            top = max(top, value)
        for index, power in enumerate(powers):
            total = squares = f32(0)
            for i in range(n):
                weight = fast_gaussian(f32(2 * power * (top - values[i])))
                total += weight
                squares += weight * weight
            share = float(total) ** 2 / float(squares) / n
            if not index:
                shares[row] = share
            if share >= least_share:
                break
        for i in range(n):
            result[row, i] = power * (values[i] - top)
    return result, shares


@twin("f8[2], f8[3]")
def log_mixture(points: Array, arrays: Array) -> Array:
    """The points are transposed, so that the innermost loops run over them and vectorise."""
    (n, size), columns = points.shape, transposed(points)
    costs, least, white, total = np.empty((len(arrays), n)), np.full(n, np.inf), np.empty(n), np.zeros(n)
    for b in range(len(arrays)):
        cost, normaliser = costs[b], 0.0  # Twice minus the log density.
        for k in range(size):
            normaliser -= 2 * np.log(arrays[b, k, k])
        cost.fill(normaliser)
        for k in range(size - 1):
            white.fill(arrays[b, k, -1])
            for j in range(k, size - 1):
                column, entry = columns[j], arrays[b, k, j]
                for i in range(n):
                    white[i] += entry * column[i]
            for i in range(n):
                cost[i] += white[i] ** 2
        for i in range(n):
            least[i] = min(least[i], cost[i])
    for cost in costs:
        for i in range(n):
            total[i] += fast_gaussian(f32(cost[i] - least[i]))
    for i in range(n):
        total[i] = np.log(total[i]) - least[i] / 2
    return total
