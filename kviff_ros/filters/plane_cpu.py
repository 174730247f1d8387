"""`plane.torch_pass` as compiled loops: on a small problem, a hundred torch calls cost far more than their work."""

import numpy as np
from numpy.typing import NDArray

from kviff_ros.filters.compiler import compiled
from kviff_ros.filters.tails import IDLE

Array = NDArray[np.float64]
MISFIT = 0.5  # The share of the plane's error that counts as noise. Less than all helps to commit to one mode.


@compiled(inline=True)
def _posterior(slope: Array, offset: Array, variance: Array) -> tuple[Array, Array, Array]:
    """The mean, the precision's root, and the variance that the belief leaves in each channel."""
    d, m = slope.shape
    root, half, mean, spread = np.zeros((d, d)), slope.copy(), np.zeros(d), np.zeros(m)
    precision = 1 / variance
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


@compiled(inline=True)
def _judge(residual: Array, spread: Array, widths: Array, log_shares: Array) -> tuple[Array, float]:
    m = len(residual)
    noise, heavy, fits = np.empty(m), 0.0, np.empty(len(widths))
    scale = max(np.sort(residual**2 / (1 + spread))[(m - 1) // 2] / 2, 1.0) if m > 4 else 1.0
    for s in range(m):
        for g in range(len(widths)):
            fits[g] = log_shares[g] - residual[s] ** 2 / scale / (spread[s] + widths[g]) / 2
        top, chances, first, gains, weighted = fits.max(), 0.0, 0.0, 0.0, 0.0
        for g in range(len(widths)):
            precision = 1 / (spread[s] + widths[g])
            chance = np.exp(fits[g] - top) * np.sqrt(precision) if fits[g] > top - 60 else 0.0
            chances, gains, weighted = (
                chances + chance,
                gains + chance * precision,
                weighted + chance * precision * widths[g],
            )
            first = chance if g == 0 else first
        noise[s] = 1 + (weighted / gains - 1) * weighted / (weighted + IDLE * spread[s] * gains)
        heavy += (1 - first / chances) / m
    return noise, heavy


@compiled()
def compiled_pass(
    probes: Array, residuals: Array, mean: Array, root: Array, noise: Array, widths: Array, log_shares: Array
) -> tuple[Array, Array, Array, Array, Array]:
    (n, d), m = probes.shape, residuals.shape[1]
    centre, variance, centred, local = np.zeros(m), np.zeros(m), np.empty(m), np.zeros((d, m))
    for i in range(n):
        for s in range(m):
            centre[s] += residuals[i, s] / n
    for i in range(n):
        for s in range(m):
            centred[s] = residuals[i, s] - centre[s]
            variance[s] += centred[s] ** 2 / (n - 1)
        for k in range(d):
            weight = probes[i, k] / (n - 1)
            for s in range(m):
                local[k, s] += weight * centred[s]
    misfit, slope, offset = variance.copy(), np.zeros((d, m)), centre.copy()
    for k in range(d):
        for s in range(m):
            misfit[s] -= local[k, s] ** 2
            for j in range(k + 1):
                slope[k, s] += root[j, k] * local[j, s]
            offset[s] -= mean[k] * slope[k, s]
    misfit = MISFIT * np.maximum(misfit, 0.0)

    if len(noise) == 0:
        noise = _judge(centre, variance, widths, log_shares)[0]
    new_mean, new_root, spread = _posterior(slope, offset, noise + misfit)
    residual, cost = offset.copy(), 0.0
    for s in range(m):
        others = max(1 - spread[s] / (noise[s] + misfit[s]), 1e-9)
        for k in range(d):
            residual[s] += new_mean[k] * slope[k, s]
        residual[s], spread[s] = residual[s] / others, misfit[s] + spread[s] / others
        cost += 2.5 * np.log1p((centre[s] ** 2 + variance[s]) / 4)
    noise, heavy = _judge(residual, spread, widths, log_shares)
    if len(widths) > 1:
        new_mean, new_root, _ = _posterior(slope, offset, noise + misfit)

    distance = 0.0
    for i in range(d):
        shift = 0.0
        for j in range(i, d):
            shift += new_root[i, j] * (new_mean[j] - mean[j])
        distance += shift**2 + 4 * np.log(new_root[i, i] / root[i, i]) ** 2
        cost += mean[i] ** 2 / 2 + np.log(root[i, i])
    return new_mean, new_root, noise, residual / np.sqrt(1 + spread), np.array([cost, distance, heavy])
