"""`plane.torch_pass` as compiled loops: on a small problem, a hundred torch calls cost far more than their work."""

import numpy as np

from kviff_ros.accel.dispatch import Array, compiled, shared
from kviff_ros.accel.loops.fast_exp import f32, fast_gaussian

SETTLED = 0.1  # Passes end when the mean and the log spread move by less than this, squared, per dimension.
MOST_HALVINGS = 3
IDLE = 0.02  # A noise variance below this share of a channel's spread hardly changes the Kalman gain.
MISFIT = 0.5  # The share of the plane's error that counts as noise. Less than all helps to commit to one mode.


@shared
def _posterior(slope: Array, offset: Array, noise: Array, misfit: Array) -> tuple[Array, Array, Array]:
    """The mean, the precision's root, and the variance that the belief leaves in each channel."""
    d, m = slope.shape
    root, half, mean, spread = np.zeros((d, d)), slope.copy(), np.zeros(d), np.zeros(m)
    precision = np.empty(m)
    for s in range(m):
        precision[s] = 1 / (noise[s] + misfit[s])
    for i in range(d):  # Cholesky's method, and with it half = root⁻ᵀ slope.
        for j in range(i, d):
            entry = 0.0
            for s in range(m):
                entry += slope[i, s] * precision[s] * slope[j, s]
            entry = (entry + 1) * (1 + 1e-11) if i == j else entry
            for k in range(i):
                entry -= root[k, i] * root[k, j]
            root[i, j] = np.sqrt(max(entry, 1.0)) if i == j else entry / root[i, i]
        for k in range(i):
            for s in range(m):
                half[i, s] -= root[k, i] * half[k, s]
        for s in range(m):
            half[i, s] /= root[i, i]
            spread[s] += half[i, s] ** 2
            mean[i] -= half[i, s] * precision[s] * offset[s]
    for i in range(d - 1, -1, -1):
        for j in range(i + 1, d):
            mean[i] -= root[i, j] * mean[j]
        mean[i] /= root[i, i]
    return mean, root, spread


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


@shared
def _judge(residual: Array, spread: Array, widths: Array, log_shares: Array, noise: Array) -> float:
    """Fill `noise`, and return the heavy share."""
    m, kinds = len(residual), len(widths)
    if kinds == 1:
        noise[:] = 1.0
        return 0.0
    for s in range(m):
        noise[s] = residual[s] ** 2 / (1 + spread[s])
    scale, heavy = max(_lower_median(noise) / 2, 1.0) if m > 4 else 1.0, 0.0
    precision, fits = np.empty(kinds), np.empty(kinds)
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
            fits[g] = chance = float(fast_gaussian(below) * np.sqrt(f32(precision[g]))) if below < 80 else 0.0
            chances, gains = chances + chance, gains + chance * precision[g]
            weighted += chance * precision[g] * widths[g]
        noise[s] = 1 + (weighted / gains - 1) * weighted / (weighted + IDLE * spread[s] * gains)
        heavy += (1 - fits[0] / chances) / m
    return heavy


@shared
def _regress(
    sigma_points: Array, residuals: Array, mean: Array, root: Array
) -> tuple[Array, Array, Array, Array, Array]:
    """The residuals' mean and variance, and their plane's slope, offset and misfit."""
    (n, d), m = sigma_points.shape, residuals.shape[1]
    centre, variance, misfit, centred = np.zeros(m), np.zeros(m), np.zeros(m), np.empty(n)
    slope, offset, columns = np.zeros((d, m)), np.empty(m), np.empty((d, n))
    for i in range(n):
        for k in range(d):
            columns[k, i] = sigma_points[i, k] / (n - 1)
    for s in range(m):
        total = squares = explained = 0.0
        for i in range(n):
            centred[i] = residuals[i, s]
            total += centred[i]
        centre[s] = offset[s] = total = total / n
        for i in range(n):
            centred[i] -= total
            squares += centred[i] ** 2
        for j in range(d):
            column, local = columns[j], 0.0
            for i in range(n):
                local += column[i] * centred[i]
            explained += local**2
            for k in range(j, d):
                slope[k, s] += root[j, k] * local
            offset[s] -= mean[j] * slope[j, s]
        variance[s] = squares / (n - 1)
        misfit[s] = MISFIT * max(variance[s] - explained, 0.0)
    return centre, variance, slope, offset, misfit


@compiled
def compiled_pass(
    sigma_points: Array,
    residuals: Array,
    means: Array,
    roots: Array,
    last_means: Array,
    noises: Array,
    surprises: Array,
    scores: Array,
    widths: Array,
    log_shares: Array,
) -> None:
    d, m = sigma_points.shape[1], residuals.shape[2]
    for b in range(len(means)):
        mean, root, noise, score = means[b], roots[b], noises[b], scores[b]
        if score[1] < SETTLED * d:
            continue
        centre, variance, slope, offset, misfit = _regress(sigma_points, residuals[b], mean, root)
        cost = 0.0
        for s in range(m):
            cost += 2.5 * np.log1p((centre[s] ** 2 + variance[s]) / 4)
        for i in range(d):
            cost += mean[i] ** 2 / 2 + np.log(root[i, i])
        if cost > score[0] + d / 2 and score[3] < MOST_HALVINGS:
            for i in range(d):
                mean[i] = (mean[i] + last_means[b, i]) / 2
            score[3] += 1
            continue

        if not noise[0]:
            _judge(centre, variance, widths, log_shares, noise)
        new_mean, new_root, spread = _posterior(slope, offset, noise, misfit)
        residual = offset.copy()
        for s in range(m):
            others = max(1 - spread[s] / (noise[s] + misfit[s]), 1e-9)
            for k in range(d):
                residual[s] += new_mean[k] * slope[k, s]
            residual[s], spread[s] = residual[s] / others, misfit[s] + spread[s] / others
            surprises[b, s] = residual[s] / np.sqrt(1 + spread[s])
        heavy = _judge(residual, spread, widths, log_shares, noise)
        if len(widths) > 1:
            new_mean, new_root, _ = _posterior(slope, offset, noise, misfit)

        distance = 0.0
        for i in range(d):
            shift = 0.0
            for j in range(i, d):
                shift += new_root[i, j] * (new_mean[j] - mean[j])
            distance += shift**2 + 4 * np.log(new_root[i, i] / root[i, i]) ** 2
        for i in range(d):
            last_means[b, i], mean[i] = mean[i], new_mean[i]
            for j in range(d):
                root[i, j] = new_root[i, j]
        score[0], score[1], score[2], score[3] = cost, distance, heavy, 0.0
