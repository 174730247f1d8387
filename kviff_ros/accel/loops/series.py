"""The kernel sum in linear time, for a cloud that is narrow beside the kernel: a fast Gauss transform.

k(x, s) = exp(−‖x‖²/2) · exp(−‖s‖²/2) · exp(x·s), and for a small x·s the last factor is 1 + x·s + (x·s)²/2. That is a
sum of products of a function of x and one of s, so the sources can be added up once for all points. The paper's
tracking problem, with h = 10 and clouds a few hundredths wide, is such a case.
"""

import numpy as np

from kviff_ros.accel.dispatch import shared
from kviff_ros.accel.loops.fast_exp import f32, fast_gaussian
from kviff_ros.accel.loops.kernel import Floats, weighty

# The series errs by at most (‖x‖ ‖s‖)³ / 6 of a source's weight. It is used if that is below this share of all weight
# for the outermost point. The bound is for parallel x and s, so the real error is some tens of times smaller.
_TOLERANCE = 3e-5
_NARROW = 0.5  # A cloud with a coordinate beyond this would fail that test, so its terms are not worked out.
_MOST_DIMENSIONS = 12  # The terms grow as d².


@shared
def _terms(rows: Floats) -> tuple[Floats, Floats]:
    """The series' (terms, n) functions of (n, d) points, and their cubed norms."""
    n, d = rows.shape
    terms, columns, cubes = np.empty((1 + d + d * (d + 1) // 2, n), f32), np.empty((d, n), f32), np.zeros(n, f32)
    for a in range(d):
        for i in range(n):
            columns[a, i] = rows[i, a]
            cubes[i] += rows[i, a] ** 2
    for i in range(n):
        terms[0, i], cubes[i] = fast_gaussian(cubes[i]), cubes[i] * np.sqrt(cubes[i])
    row = 1 + d
    for a in range(d):
        for i in range(n):
            terms[1 + a, i] = terms[0, i] * columns[a, i]
        for b in range(a + 1):
            factor, out, first, second = f32(0.5**0.5 if a == b else 1.0), terms[row], terms[1 + a], columns[b]
            for i in range(n):
                out[i] = factor * first[i] * second[i]
            row += 1
    return terms, cubes


@shared
def add_series(points: Floats, sources: Floats, weights: Floats, pull: Floats, mass: Floats) -> bool:
    """Add one block's sums if the series is exact enough for it, and say whether it was."""
    n, d = points.shape
    if d > _MOST_DIMENSIONS:
        return False
    for coordinate in points.flat:
        if not abs(coordinate) < _NARROW:
            return False
    sources, weights = weighty(sources, weights)
    (at_points, cubes), (at_sources, source_cubes), m = _terms(points), _terms(sources), len(weights)
    outermost = error = total = f32(0)
    for cube in cubes:
        outermost = max(outermost, cube)
    for j in range(m):
        error, total = error + source_cubes[j] * abs(weights[j]), total + abs(weights[j])
    if not outermost * error / 6 < _TOLERANCE * total:
        return False
    value, sums = np.empty(m, f32), np.zeros((d + 2, n), f32)
    for k in range(d + 2):
        for j in range(m):
            value[j] = sources[j, k] * weights[j] if k < d else weights[j] if k == d else abs(weights[j])
        for t in range(len(at_points)):
            moment, source_term, point_term, out = f32(0), at_sources[t], at_points[t], sums[k]
            for j in range(m):
                moment += value[j] * source_term[j]
            for i in range(n):
                out[i] += moment * point_term[i]
    for i in range(n):
        mass[i] += sums[d + 1, i]
        for k in range(d):
            pull[i, k] += sums[k, i] - sums[d, i] * points[i, k]
    return True
