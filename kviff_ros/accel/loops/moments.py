"""Twins that take the moments of an ensemble."""

import numpy as np

from kviff_ros.accel.constants import FLOOR, LIFT, SHOWN_FLOOR, SHOWN_LIFT
from kviff_ros.accel.dispatch import Array, shared, twin


@shared
def transposed(rows: Array) -> Array:
    columns = np.empty(rows.shape[::-1])
    for i in range(rows.shape[0]):
        for j in range(rows.shape[1]):
            columns[j, i] = rows[i, j]
    return columns


@twin("f8[2]")
def whitened(rows: Array) -> tuple[Array, Array, Array]:
    """By Gram-Schmidt on the columns."""
    n, d = rows.shape
    mean, root, white = np.empty(d), np.zeros((d, d)), transposed(rows)
    for j in range(d):
        column, total, squares = white[j], 0.0, 0.0
        for i in range(n):
            total += column[i]
        mean[j] = centre = total / n
        for i in range(n):
            column[i] -= centre
            squares += column[i] ** 2
        for k in range(j):
            earlier, along = white[k], 0.0
            for i in range(n):
                along += earlier[i] * column[i]
            root[k, j] = along = along / (n - 1)
            for i in range(n):
                column[i] -= along * earlier[i]
        left = 0.0
        for i in range(n):
            left += column[i] ** 2
        root[j, j] = length = np.sqrt((left + LIFT * squares) / (n - 1) + FLOOR)
        for i in range(n):
            column[i] /= length
    return mean, root, transposed(white)


@twin("f8[3]")
def sample_moments(samples: Array) -> tuple[Array, Array]:
    n, targets, size = samples.shape
    means, covariances, centred = np.empty((targets, size)), np.empty((targets, size, size)), np.empty((size, n))
    for k in range(targets):
        for a in range(size):
            column, total = centred[a], 0.0
            for i in range(n):
                column[i] = samples[i, k, a]
                total += column[i]
            means[k, a] = mean = total / n
            for i in range(n):
                column[i] -= mean
            for b in range(a + 1):
                other, total = centred[b], 0.0
                for i in range(n):
                    total += column[i] * other[i]
                covariances[k, a, b] = covariances[k, b, a] = total / (n - 1)
            covariances[k, a, a] = covariances[k, a, a] * (1 + SHOWN_LIFT) + SHOWN_FLOOR
    return means, covariances


@twin("f8[2], f8[1], f8[2], f8[2], f8, f8")
def corrected_rate(sums: Array, where: Array, before: Array, after: Array, chance: float, time: float) -> Array:
    (n, d), missed, noise, scatter = before.shape, sums[0], sums[1], sums[2]
    correction, chi_squared = np.zeros(d), 0.0
    for i in range(n):
        for k in range(d):
            correction[k] += (after[i, k] - before[i, k]) / n
    for k in range(d):
        missed[k] += correction[k] * where[k]
        scatter[k] += correction[k] ** 2
        chi_squared += missed[k] ** 2 / max(noise[k], scatter[k], FLOOR)
    rate = np.empty(d)
    for k in range(d):
        rate[k] = missed[k] * max(1 - chance / chi_squared, 0.0) / time
    return rate
