"""`flow.flow` as a compiled loop."""

import numpy as np

from kviff_ros.accel.dispatch import Array, compiled
from kviff_ros.accel.loops.fast_exp import f32
from kviff_ros.accel.loops.gaussian import standardise_columns
from kviff_ros.accel.loops.kernel import add_sums


@compiled
def flow_in_blocks(start: Array, sample: Array, log_weights: Array, steps: int, count: int, length: float) -> Array:
    """`length` is the kernel's, in standard deviations of the start."""
    (n, d), m = start.shape, len(sample)
    mean, root, white = standardise_columns(start)
    size, goals, end = -(-n // count), -(-m // count), start.copy()
    sources, signed = np.empty((goals + size, d), f32), np.full(goals + size, -1 / size, f32)
    x, pull, mass, point = sources[goals:], np.empty((size, d), f32), np.empty(size, f32), np.empty(d)
    for block in range(count):
        top, total = -np.inf, 0.0
        for j in range(goals):
            top = max(top, log_weights[(block * goals + j) % m])
        for j in range(goals):
            row = (block * goals + j) % m
            signed[j] = np.exp(log_weights[row] - top)
            total += signed[j]
            for k in range(d):
                rest = sample[row, k] - mean[k]
                for before in range(k):
                    rest -= point[before] * root[before, k]
                point[k] = rest / root[k, k]
                sources[j, k] = point[k] / length
        for j in range(goals):
            signed[j] /= total
        for i in range(size):
            for k in range(d):
                x[i, k] = white[k, (block * size + i) % n] / length
        for _ in range(steps):
            pull.fill(0)
            mass.fill(0)
            add_sums(x, sources, signed, pull, mass)
            for i in range(size):
                for k in range(d):
                    x[i, k] += f32(2) * pull[i, k] / mass[i]
        for row in range(block * size, min((block + 1) * size, n)):
            for k in range(d):
                moved = (x[row - block * size, k] - f32(white[k, row] / length)) * length
                for j in range(k, d):
                    end[row, j] += moved * root[k, j]
    return end
