"""Twins of the parts of a Kalman pass: on a small problem, the torch calls cost far more than their work."""

import numpy as np

from kviff_ros.accel.constants import FEWEST_FOR_MEDIAN, IDLE, LEAST_LEFT, LIFT, MISFIT_SHARE, USUAL_SURPRISE
from kviff_ros.accel.dispatch import Array, shared, twin
from kviff_ros.accel.loops.fast_exp import VANISHED, f32, fast_gaussian
from kviff_ros.accel.loops.moments import transposed


@twin("f8[3], f8[2], f8[3]")
def regress(residuals: Array, weights: Array, arrays: Array) -> tuple[Array, Array, Array, Array]:
    (count, n, m), size = residuals.shape, len(weights)
    slopes, misfits = np.zeros((count, size, m)), np.empty((count, m))
    centres, variances, local = np.empty((count, m)), np.empty((count, m)), np.empty((size, m))
    for b in range(count):
        columns = transposed(residuals[b])
        for s in range(m):
            explained = squares = 0.0
            for j in range(size):
                total = 0.0
                for i in range(n):
                    total += weights[j, i] * columns[s, i]
                local[j, s] = total
                explained += total**2 if j < size - 1 else 0.0
            centres[b, s] = centre = local[-1, s]
            for i in range(n):
                squares += (columns[s, i] - centre) ** 2
            variances[b, s] = squares / n
            misfits[b, s] = MISFIT_SHARE * max(squares / n - explained, 0.0)
        for j in range(size):
            for k in range(j, size):
                entry = arrays[b, j, k]
                for s in range(m):
                    slopes[b, k, s] += entry * local[j, s]
    return slopes, misfits, centres, variances


@twin("f8[3], f8[2], f8[2]")
def condition(slopes: Array, misfits: Array, noise: Array) -> tuple[Array, Array]:
    count, size, m = slopes.shape
    arrays, inverses = np.zeros((count, size, size)), np.zeros((count, size, size))
    precision, weighted = np.empty(m), np.empty(m)
    for b in range(count):
        slope, array, inverse = slopes[b], arrays[b], inverses[b]
        for s in range(m):
            precision[s] = 1 / (noise[b, s] + misfits[b, s])
        for i in range(size - 1):  # Cholesky's method.
            for s in range(m):
                weighted[s] = slope[i, s] * precision[s]
            for j in range(i, size):
                entry = 0.0
                for s in range(m):
                    entry += weighted[s] * slope[j, s]
                entry = (entry + 1) * (1 + LIFT) if i == j else entry
                for k in range(i):
                    entry -= array[k, i] * array[k, j]
                array[i, j] = np.sqrt(max(entry, 1.0)) if i == j else entry / array[i, i]
        array[-1, -1] = 1.0
        for i in range(size - 1, -1, -1):
            inverse[i, i] = scale = 1 / array[i, i]
            for j in range(i + 1, size):
                entry = 0.0
                for k in range(i + 1, j + 1):
                    entry += array[i, k] * inverse[k, j]
                inverse[i, j] = -entry * scale
    return arrays, inverses


@twin("f8[3], f8[2], f8[2], f8[3]")
def leave_one_out(slopes: Array, misfits: Array, noise: Array, inverses: Array) -> tuple[Array, Array]:
    count, size, m = slopes.shape
    residuals, spreads, row = np.empty((count, m)), np.zeros((count, m)), np.empty(m)
    for b in range(count):
        for j in range(size):
            row.fill(0.0)
            for k in range(j + 1):
                entry = inverses[b, k, j]
                for s in range(m):
                    row[s] += entry * slopes[b, k, s]
            if j < size - 1:
                for s in range(m):
                    spreads[b, s] += row[s] ** 2
        for s in range(m):
            left = max(1 - spreads[b, s] / (noise[b, s] + misfits[b, s]), LEAST_LEFT)
            residuals[b, s], spreads[b, s] = row[s] / left, misfits[b, s] + spreads[b, s] / left
    return residuals, spreads


@twin("f8[2], f8[2], f8[1], f8[1]")
def judge(residuals: Array, spreads: Array, widths: Array, log_shares: Array) -> tuple[Array, Array, Array]:
    (count, m), kinds = residuals.shape, len(widths)
    noises, lights, surprises = np.empty((count, m)), np.empty((count, m)), np.empty((count, m))
    precision, fits, squares = np.empty(kinds), np.empty(kinds), np.empty(m)
    for b in range(count):
        residual, spread = residuals[b], spreads[b]
        for s in range(m):
            surprises[b, s] = residual[s] / np.sqrt(1 + spread[s])
            squares[s] = surprises[b, s] ** 2
        scale = max(_lower_median(squares) / USUAL_SURPRISE, 1.0) if m >= FEWEST_FOR_MEDIAN else 1.0
        for s in range(m):
            half_square, top = residual[s] ** 2 / scale / 2, -np.inf
            for g in range(kinds):
                precision[g] = 1 / (spread[s] + widths[g])
                fits[g] = log_shares[g] - half_square * precision[g]
            for g in range(kinds):
                top = max(top, fits[g])
            chances, gains, weighted = 0.0, 0.0, 0.0
            for g in range(kinds):
                below = f32(2 * (top - fits[g]))
                fits[g] = chance = float(fast_gaussian(below) * np.sqrt(f32(precision[g]))) if below < VANISHED else 0.0
                chances, gains = chances + chance, gains + chance * precision[g]
                weighted += chance * precision[g] * widths[g]
            noises[b, s] = 1 + (weighted / gains - 1) * weighted / (weighted + IDLE * spread[s] * gains)
            lights[b, s] = fits[0] / chances
    return noises, lights, surprises


@shared
def _lower_median(values: Array) -> float:
    """Quickselect, in place. Numba's own sort takes seconds to compile."""
    low, high, wanted = 0, len(values) - 1, (len(values) - 1) // 2
    while low < high:
        pivot, i, j = values[wanted], low, high
        while i <= j:
            while values[i] < pivot:
                i += 1
            while pivot < values[j]:
                j -= 1
            if i <= j:
                values[i], values[j] = values[j], values[i]
                i, j = i + 1, j - 1
        low, high = i if j < wanted else low, j if wanted < i else high
    return values[wanted]
