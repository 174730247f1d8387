"""Twins of the default flow and of the kernel sum of the paper's."""

import numpy as np

from kviff_ros.accel.constants import FLOW_STEP
from kviff_ros.accel.dispatch import Array, twin
from kviff_ros.accel.loops.fast_exp import f32
from kviff_ros.accel.loops.kernel import Floats, add_sums
from kviff_ros.accel.loops.series import add_series


@twin("f8[2], f8[2], f8[1], i8, i8, f8")
def flow_in_blocks(start: Array, sample: Array, log_weights: Array, steps: int, count: int, length: float) -> Array:
    (n, d), m = start.shape, len(sample)
    size, goals, moved = -(-n // count), -(-m // count), np.empty((n, d))
    sources, signed = np.empty((goals + size, d), f32), np.full(goals + size, -1 / size, f32)
    x, pull, mass = sources[goals:], np.empty((size, d), f32), np.empty(size, f32)
    for block in range(count):
        top, total = -np.inf, 0.0
        for j in range(goals):
            top = max(top, log_weights[(block * goals + j) % m])
        for j in range(goals):
            row = (block * goals + j) % m
            signed[j] = np.exp(log_weights[row] - top)
            total += signed[j]
            for k in range(d):
                sources[j, k] = sample[row, k] / length
        for j in range(goals):
            signed[j] /= total
        for i in range(size):
            row = (block * size + i) % n
            for k in range(d):
                x[i, k] = start[row, k] / length
        for _ in range(steps):
            pull.fill(0)
            mass.fill(0)
            add_sums(x, sources, signed, pull, mass)
            for i in range(size):
                for k in range(d):
                    x[i, k] += f32(FLOW_STEP) * pull[i, k] / mass[i]
        for row in range(block * size, min((block + 1) * size, n)):
            for k in range(d):
                moved[row, k] = (x[row - block * size, k] - f32(start[row, k] / length)) * length
    return moved


@twin("f4[3], f4[3], f4[2]")
def kernel_sum(points: Floats, sources: Floats, weights: Floats) -> tuple[Floats, Floats]:
    count, n, d = points.shape
    pull, mass = np.zeros((count, n, d), f32), np.zeros((count, n), f32)
    for b in range(count):
        if not add_series(points[b], sources[b], weights[b], pull[b], mass[b]):
            add_sums(points[b], sources[b], weights[b], pull[b], mass[b])
    return pull, mass.reshape(count, n, 1)
