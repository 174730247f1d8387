"""The kernel sum as one compiled CPU loop.

Sources are laid out dimension by dimension, so that the innermost loops run over contiguous sources and
vectorise. Dimensions are padded to whole chunks of eight, which are unrolled: one compilation serves every state
size, and a target that appears mid-run never waits for the compiler.
"""

import numpy as np
from numpy.typing import NDArray

from kviff_ros.filters.compiler import compiled, inlined, shared

Floats = NDArray[np.float32]
Chunk = tuple[np.float32, ...]
f32 = np.float32
_CHUNK = 8
_TILE = 256  # Sources taken at a time. A fixed row length lets the compiler see that rows do not overlap.
_LANES = 64  # A tile is padded to a multiple of this, so that no scalar remainder loop runs.
NEGLIGIBLE = 1e-9  # A weight below this share of the largest is lost in float32 anyway.


@inlined
def gaussian(squared: np.float32) -> np.float32:
    """exp(−squared / 2) to 2e-7, as 2ⁿ times a polynomial. The floor of 2⁻⁶⁰ keeps denormals out of the sums."""
    power = max(squared * f32(-0.7213475204444817), f32(-60.0))
    whole = np.floor(power + f32(0.5))
    t = power - whole
    series = f32(9.675541334e-3) + t * f32(1.327647196e-3)
    series = f32(2.402211972e-1) + t * (f32(5.550713274e-2) + t * series)
    series = f32(1.000000072) + t * (f32(6.931469671e-1) + t * series)
    return series * np.int32((np.int32(whole) + np.int32(127)) << np.int32(23)).view(np.float32)


@inlined
def _aligned(size: int) -> Floats:
    """Zeros that start on a cache line: a vector load across two lines takes twice as long."""
    room = np.zeros(size + 16, f32)
    skip = (64 - np.int64(room.ctypes.data) % 64) % 64 // 4
    return room[skip : skip + size]


@inlined
def _squared(x: Chunk, s: Floats, j: int) -> np.float32:
    """The squared distance from x to source j, over one chunk of dimensions."""
    a, b, c, d = s[j] - x[0], s[j + _TILE] - x[1], s[j + 2 * _TILE] - x[2], s[j + 3 * _TILE] - x[3]
    e, f, g, h = s[j + 4 * _TILE] - x[4], s[j + 5 * _TILE] - x[5], s[j + 6 * _TILE] - x[6], s[j + 7 * _TILE] - x[7]
    return (a * a + b * b + c * c + d * d) + (e * e + f * f + g * g + h * h)


@inlined
def _chunk(x: Floats, k: int) -> Chunk:
    """Eight coordinates as values, which stay in registers where array elements would be loaded again."""
    return x[k], x[k + 1], x[k + 2], x[k + 3], x[k + 4], x[k + 5], x[k + 6], x[k + 7]


@inlined
def _plus(sums: Chunk, t: np.float32, s: Floats, j: int) -> Chunk:
    """`sums` plus t times one chunk of source j."""
    a, b, c, d, e, f, g, h = sums
    a, b, c, d = a + t * s[j], b + t * s[j + _TILE], c + t * s[j + 2 * _TILE], d + t * s[j + 3 * _TILE]
    e, f, g, h = e + t * s[j + 4 * _TILE], f + t * s[j + 5 * _TILE], g + t * s[j + 6 * _TILE], h + t * s[j + 7 * _TILE]
    return a, b, c, d, e, f, g, h


@inlined
def _put(x: Floats, k: int, values: Chunk) -> None:
    x[k], x[k + 1], x[k + 2], x[k + 3], x[k + 4], x[k + 5], x[k + 6], x[k + 7] = values


@inlined
def _add_tile(points: Floats, tile: Floats, weights: Floats, count: int, pull: Floats, mass: Floats) -> None:
    """Add what the `count` sources of a tile give to every point."""
    (n, d), chunks, zero = points.shape, len(tile), f32(0)
    width = chunks * _CHUNK
    x, sums = np.zeros(2 * width, f32), np.zeros(2 * width, f32)
    rest, terms, first = _aligned(2 * _TILE), _aligned(2 * _TILE), tile[0]
    for i in range(0, n, 2):  # Two points at a time: each source is loaded once, and two chains of arithmetic overlap.
        for k in range(d):
            x[k], x[width + k] = points[i, k], points[min(i + 1, n - 1), k]
        for c in range(1, chunks):
            one, two, sc, keep = _chunk(x, c * _CHUNK), _chunk(x, width + c * _CHUNK), tile[c], f32(c > 1)
            for j in range(count):
                a, b = _squared(one, sc, j), _squared(two, sc, j)
                rest[j], rest[j + _TILE] = keep * rest[j] + a, keep * rest[j + _TILE] + b
        one, two = _chunk(x, 0), _chunk(x, width)
        total_a = total_b = mass_a = mass_b = zero
        for j in range(count):
            a, b = rest[j] + _squared(one, first, j), rest[j + _TILE] + _squared(two, first, j)
            terms[j], terms[j + _TILE] = a, b = weights[j] * gaussian(a), weights[j] * gaussian(b)
            total_a, total_b, mass_a, mass_b = total_a + a, total_b + b, mass_a + abs(a), mass_b + abs(b)
        for c in range(chunks):
            one = two = (zero, zero, zero, zero, zero, zero, zero, zero)
            sc = tile[c]
            for j in range(count):
                one, two = _plus(one, terms[j], sc, j), _plus(two, terms[j + _TILE], sc, j)
            _put(sums, c * _CHUNK, one)
            _put(sums, width + c * _CHUNK, two)
        for p in range(min(2, n - i)):
            mass[i + p] += mass_b if p else mass_a
            for k in range(d):
                pull[i + p, k] += sums[p * width + k] - (total_b if p else total_a) * x[p * width + k]


@shared
def add_sums(points: Floats, sources: Floats, weights: Floats, pull: Floats, mass: Floats) -> None:
    """Add one block's sums to `pull` and `mass`; see `kernel.kernel_sum`."""
    m, d = sources.shape
    chunks = -(-d // _CHUNK)
    tile, kept = _aligned(chunks * _CHUNK * _TILE).reshape(chunks, _CHUNK * _TILE), _aligned(_TILE)
    least, count = 0.0, 0
    for weight in weights:
        least = max(least, abs(weight) * NEGLIGIBLE)
    for j in range(m):
        if abs(weights[j]) > least:
            kept[count] = weights[j]
            for k in range(d):
                tile[k // _CHUNK, k % _CHUNK * _TILE + count] = sources[j, k]
            count += 1
        if count == _TILE or (count and j == m - 1):
            kept[count:] = 0
            _add_tile(points, tile, kept, -(-count // _LANES) * _LANES, pull, mass)
            count = 0


@compiled
def fused_sum(points: Floats, sources: Floats, weights: Floats, pull: Floats, mass: Floats) -> None:
    for b in range(len(points)):
        add_sums(points[b], sources[b], weights[b], pull[b], mass[b])
