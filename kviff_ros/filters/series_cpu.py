"""The kernel sum in linear time, for a cloud that is narrow beside the kernel: a fast Gauss transform.

k(x, s) = exp(−‖x‖²/2) · exp(−‖s‖²/2) · exp(x·s), and for a small x·s the last factor is 1 + x·s + (x·s)²/2. That is a
sum of products of a function of x and one of s, so the sources can be added up once for all points. The paper's
tracking problem, with h = 10 and clouds a few hundredths wide, is such a case.
"""

import numpy as np
from numpy.typing import NDArray

from kviff_ros.filters.compiler import compiled, inlined
from kviff_ros.filters.kernel_cpu import NEGLIGIBLE

Floats = NDArray[np.float32]
f32 = np.float32
# The series errs by at most (‖x‖ ‖s‖)³ / 6 of a source's weight. It is used if that is below this share of all weight
# for the outermost point. The bound is for parallel x and s, so the real error is some tens of times smaller.
_TOLERANCE = 3e-5
_MOST_DIMENSIONS = 12  # The terms grow as d².


@inlined
def _terms(rows: Floats) -> tuple[Floats, Floats]:
    """The series' (terms, n) functions of (n, d) points, and their cubed norms."""
    n, d = rows.shape
    terms, columns, squared = np.empty((1 + d + d * (d + 1) // 2, n), f32), rows.T.copy(), np.zeros(n, f32)
    for a in range(d):
        for i in range(n):
            squared[i] += columns[a, i] ** 2
    terms[0] = np.exp(f32(-0.5) * squared)
    row = 1 + d
    for a in range(d):
        for i in range(n):
            terms[1 + a, i] = terms[0, i] * columns[a, i]
        for b in range(a + 1):
            factor, out, first, second = f32(0.5**0.5 if a == b else 1.0), terms[row], terms[1 + a], columns[b]
            for i in range(n):
                out[i] = factor * first[i] * second[i]
            row += 1
    return terms, squared * np.sqrt(squared)


@compiled
def add_series(points: Floats, sources: Floats, weights: Floats, pull: Floats, mass: Floats) -> bool:
    """Add one block's sums if the series is exact enough for it, and say whether it was."""
    n, d = points.shape
    if d > _MOST_DIMENSIONS or not np.abs(points).max() < 0.5:
        return False
    kept = np.flatnonzero(np.abs(weights) > np.abs(weights).max() * NEGLIGIBLE)
    if not len(kept):
        return False
    sources, weights = sources[kept], weights[kept]
    (at_points, cubes), (at_sources, source_cubes) = _terms(points), _terms(sources)
    if not cubes.max() * (source_cubes * np.abs(weights)).sum() / 6 < _TOLERANCE * np.abs(weights).sum():
        return False
    values, sums = np.empty((d + 2, len(weights)), f32), np.zeros((d + 2, n), f32)
    values[:d], values[d], values[d + 1] = sources.T * weights, weights, np.abs(weights)
    for k in range(d + 2):
        value, out = values[k], sums[k]
        for t in range(len(at_points)):
            moment, source_term, point_term = f32(0), at_sources[t], at_points[t]
            for j in range(len(value)):
                moment += value[j] * source_term[j]
            for i in range(n):
                out[i] += moment * point_term[i]
    for i in range(n):
        mass[i] += sums[d + 1, i]
        for k in range(d):
            pull[i, k] += sums[k, i] - sums[d, i] * points[i, k]
    return True
