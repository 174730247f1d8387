"""The twins of the tag filter's three costliest parts: the signal law, Student's cost, and the flow in the plane."""

import numpy as np

from kviff_ros.accel.dispatch import Array, inlined, twin
from kviff_ros.accel.loops.fast_exp import f32, fast_gaussian, fast_log


@twin("f4[3], f4[3], f4[3], f4[3], f4[3], f4[3], f8, f8")
def log_decay_to(
    x: Array, y: Array, sensor_x: Array, sensor_y: Array, height: Array, log_gain: Array, exponent: float, offset: float
) -> Array:
    (count, sensors, _), n = sensor_x.shape, x.shape[2]
    result: Array = np.empty((count, sensors, n), f32)
    slope, least = f32(exponent), f32(offset)
    for k in range(count):
        for s in range(sensors):
            xs, ys, row, gain = x[k, 0], y[k, 0], result[k, s], log_gain[k, s, 0]
            at_x, at_y, square = sensor_x[k, s, 0], sensor_y[k, s, 0], height[k, s, 0] * height[k, s, 0]
            for i in range(n):
                across, along = xs[i] - at_x, ys[i] - at_y
                row[i] = gain - slope * fast_log(np.sqrt(across * across + along * along + square) + least)
    return result


@twin("f4[4], f4[4], f4[4], f4[3]")
def student_sum(gaps: Array, precision: Array, weight: Array, sharpness: Array) -> Array:
    terms, count, sensors, n = gaps.shape
    total: Array = np.zeros((count, 1, n), f32)
    for k in range(count):
        for term in range(terms):
            for s in range(sensors):
                row, sums, factors = gaps[term, k, s], total[k, 0], sharpness[k, 0]
                scale, share = precision[term, k, s, 0], weight[term, k, s, 0]
                for i in range(n):
                    z = row[i] * scale
                    sums[i] += share * fast_log(f32(1) + z * z * factors[i])
    return total


@inlined
def _fill_basis(basis: Array, points: Array, grid: Array) -> None:
    for axis in range(2):
        for node in range(len(grid)):
            row, along, at = basis[axis, node], points[axis], grid[node, 0]
            for i in range(len(row)):
                row[i] = fast_gaussian(min((at - along[i]) * (at - along[i]), f32(40)))


@inlined
def _add_table(table: Array, basis: Array, weights: Array) -> None:
    for a in range(len(table)):
        for b in range(len(table)):
            total, first, second = f32(0), basis[0, a], basis[1, b]
            for i in range(len(weights)):
                total += weights[i] * first[i] * second[i]
            table[a, b] = total


@twin("f4[3], f4[3], f4[3], f4[2]")
def planar_pull(points: Array, sample: Array, weights: Array, grid: Array) -> Array:
    (count, _, n), nodes = points.shape, len(grid)
    pulls: Array = np.zeros((count, 2, n), f32)
    even = np.full(n, 1 / n, f32)
    basis, sample_basis = np.empty((2, nodes, n), f32), np.empty((2, nodes, sample.shape[2]), f32)
    goal, own, mass = np.empty((nodes, nodes), f32), np.empty((nodes, nodes), f32), np.empty(n, f32)
    for k in range(count):
        _fill_basis(sample_basis, sample[k], grid)
        _add_table(goal, sample_basis, weights[k, 0])
        _fill_basis(basis, points[k], grid)
        _add_table(own, basis, even)
        xs, ys, pull_x, pull_y = points[k, 0], points[k, 1], pulls[k, 0], pulls[k, 1]
        mass.fill(1e-6)
        for a in range(nodes):
            for b in range(nodes):
                first, second, at_x, at_y = basis[0, a], basis[1, b], grid[a, 0], grid[b, 0]
                both, wanted = goal[a, b] + own[a, b], goal[a, b] - own[a, b]
                for i in range(n):
                    near = first[i] * second[i]
                    mass[i] += both * near
                    pull_x[i] += wanted * near * (at_x - xs[i])
                    pull_y[i] += wanted * near * (at_y - ys[i])
        for i in range(n):
            pull_x[i] /= mass[i]
            pull_y[i] /= mass[i]
    return pulls
