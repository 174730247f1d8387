"""The twin of the signal law's sum, for the two exponents that need no logarithm."""

import numpy as np

from kviff_ros.accel.dispatch import Array, twin
from kviff_ros.accel.loops.fast_exp import f32

_RUN = 128  # Particles at a time: those of 64 targets then stay in the cache while the sensors go by.


@twin("f8[3], f8[2], f8[2], f8[2], f8, f8")
def summed_decay(states: Array, strengths: Array, sensors: Array, line: Array, offset: float, exponent: float) -> Array:
    """Each target is counted from one of its particles, so that float32 is enough at any map coordinates."""
    n, targets, _ = states.shape
    m, least = sensors.shape[1], f32(offset)
    totals, run = np.empty((n, m)), np.empty(_RUN, f32)
    xs, ys, powers = np.empty((targets, _RUN), f32), np.empty((targets, _RUN), f32), np.empty((targets, _RUN), f32)
    for first in range(0, n, _RUN):
        size, origins = min(_RUN, n - first), states[first]
        for i in range(size):
            for k in range(targets):
                xs[k, i] = states[first + i, k, 0] - origins[k, 0]
                ys[k, i] = states[first + i, k, 1] - origins[k, 1]
                powers[k, i] = strengths[min(first + i, len(strengths) - 1), k]
        for s in range(m):
            run.fill(0)
            height = f32(sensors[2, s] if len(sensors) > 2 else 0.0)
            for k in range(targets):
                x, y = f32(sensors[0, s] - origins[k, 0]), f32(sensors[1, s] - origins[k, 1])
                for i in range(size):
                    dx, dy = xs[k, i] - x, ys[k, i] - y
                    reach = np.sqrt(dx * dx + dy * dy + height) + least
                    run[i] += powers[k, i] / (reach * reach if exponent == 2 else reach)
            for i in range(size):
                totals[first + i, s] = line[0, s] * run[i] + line[1, s]
    return totals
