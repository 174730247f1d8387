"""The kernel sum, pair by pair.

Each element of a SIMD vector holds one point, so no sum runs across a vector, and one compilation serves every state
size: a target that appears mid-run never waits for the compiler.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from kviff_ros.accel.dispatch import inlined, shared
from kviff_ros.accel.loops.fast_exp import f32
from kviff_ros.accel.loops.simd import WIDTH, add_product, add_squared_gap, fast_gaussians, load, store, times

Floats = NDArray[np.float32]
Four = tuple[Any, Any, Any, Any]
_RUN = 256  # Sources summed apart from the others, which bounds float32's rounding.
_NEGLIGIBLE = 1e-9  # A weight below this share of the largest is lost in float32 anyway.


@inlined
def _rows(count: int) -> Floats:
    """(count, WIDTH) zeros that start on a cache line: a vector load across two lines takes twice as long."""
    room = np.zeros(count * WIDTH + 16, f32)
    skip = (64 - np.int64(room.ctypes.data) % 64) % 64 // 4
    return room[skip : skip + count * WIDTH].reshape(count, WIDTH)


@shared
def weighty(sources: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """The sources that count and their weights, padded to a multiple of eight with weightless ones."""
    (m, d), least, count = sources.shape, 0.0, 0
    for weight in weights:
        least = max(least, abs(weight) * _NEGLIGIBLE)
    kept, kept_weights = np.zeros((m + 7, d), f32), np.zeros(m + 7, f32)
    for j in range(m):
        if abs(weights[j]) > least:
            for k in range(d):
                kept[count, k] = sources[j, k]
            kept_weights[count] = weights[j]
            count += 1
    count += -count % 8
    return kept[:count], kept_weights[:count]


@inlined
def _add_gaps(four: Four, row: Any, sources: Floats, j: int, k: int) -> Four:
    """Add the squared gaps in dimension k between a row of points and four sources from j on."""
    a, b = add_squared_gap(four[0], row, sources[j, k]), add_squared_gap(four[1], row, sources[j + 1, k])
    return a, b, add_squared_gap(four[2], row, sources[j + 2, k]), add_squared_gap(four[3], row, sources[j + 3, k])


@inlined
def _terms(four: Four, weights: Floats, j: int, total: Any, mass: Any) -> tuple[Four, Any, Any]:
    """w k from four squared distances, and the sums of w k and of |w| k with them."""
    a, b, c, d = fast_gaussians(four[0]), fast_gaussians(four[1]), fast_gaussians(four[2]), fast_gaussians(four[3])
    t, u, v, w = weights[j], weights[j + 1], weights[j + 2], weights[j + 3]
    total = add_product(add_product(add_product(add_product(total, a, t), b, u), c, v), d, w)
    mass = add_product(add_product(add_product(add_product(mass, a, abs(t)), b, abs(u)), c, abs(v)), d, abs(w))
    return (times(a, t), times(b, u), times(c, v), times(d, w)), total, mass


@inlined
def _add_pulls(row: Any, four: Four, sources: Floats, j: int, k: int) -> Any:
    row = add_product(add_product(row, four[0], sources[j, k]), four[1], sources[j + 1, k])
    return add_product(add_product(row, four[2], sources[j + 2, k]), four[3], sources[j + 3, k])


@shared
def _add_run(x: Floats, sources: Floats, weights: Floats, sums: Floats) -> None:
    """For points in the columns of (d, WIDTH) x, add Σ w k s, Σ w k and Σ |w| k to the d + 2 rows of `sums`."""
    d, zero = len(x), times(f32(0), f32(0))
    total = mass = zero
    for eighth in range(len(weights) // 8):  # Eight at a time: x is loaded once, and their arithmetic overlaps.
        j, first, second = 8 * eighth, (zero, zero, zero, zero), (zero, zero, zero, zero)
        for k in range(d):
            row = load(x, k)
            first, second = _add_gaps(first, row, sources, j, k), _add_gaps(second, row, sources, j + 4, k)
        first, total, mass = _terms(first, weights, j, total, mass)
        second, total, mass = _terms(second, weights, j + 4, total, mass)
        for k in range(d):
            store(sums, k, _add_pulls(_add_pulls(load(sums, k), first, sources, j, k), second, sources, j + 4, k))
    store(sums, d, total)
    store(sums, d + 1, mass)


@shared
def add_sums(points: Floats, sources: Floats, weights: Floats, pull: Floats, mass: Floats) -> None:
    """Add one block's sums to `pull` and `mass`; see `kernel.kernel_sum`."""
    (n, d), (sources, weights) = points.shape, weighty(sources, weights)
    x, sums, pulls = _rows(d), _rows(d + 2), _rows(d + 1)
    for first in range(0, n, WIDTH):
        filled = min(WIDTH, n - first)
        for i in range(filled):
            for k in range(d):
                x[k, i] = points[first + i, k]
        pulls.fill(0)
        for j in range(0, len(weights), _RUN):
            sums.fill(0)
            _add_run(x, sources[j : j + _RUN], weights[j : j + _RUN], sums)
            minus_total = times(load(sums, d), f32(-1))
            for k in range(d):
                pulled = add_product(load(sums, k), minus_total, load(x, k))
                store(pulls, k, add_product(load(pulls, k), pulled, f32(1)))
            store(pulls, d, add_product(load(pulls, d), load(sums, d + 1), f32(1)))
        for i in range(filled):
            mass[first + i] += pulls[d, i]
            for k in range(d):
                pull[first + i, k] += pulls[k, i]
