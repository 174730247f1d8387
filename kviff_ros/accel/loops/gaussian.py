"""`gaussian.standardised` as a compiled loop."""

import numpy as np

from kviff_ros.accel.dispatch import Array, compiled, shared


@shared
def transposed(rows: Array) -> Array:
    columns = np.empty(rows.shape[::-1])
    for i in range(rows.shape[0]):
        for j in range(rows.shape[1]):
            columns[j, i] = rows[i, j]
    return columns


@shared
def standardise_columns(rows: Array) -> tuple[Array, Array, Array]:
    """The mean, the root, and the (d, N) transposed white points of (N, d) rows, by Gram-Schmidt on their columns."""
    n, d = rows.shape
    mean, root, white = np.empty(d), np.zeros((d, d)), transposed(rows)
    for j in range(d):
        column, total, squares = white[j], 0.0, 0.0
        for i in range(n):
            total += column[i]
        mean[j] = centre = total / n
        for i in range(n):
            column[i] -= centre
            squares += column[i] ** 2
        for k in range(j):
            earlier, along = white[k], 0.0
            for i in range(n):
                along += earlier[i] * column[i]
            root[k, j] = along = along / (n - 1)
            for i in range(n):
                column[i] -= along * earlier[i]
        left = 0.0
        for i in range(n):
            left += column[i] ** 2
        root[j, j] = length = np.sqrt((left + 1e-11 * squares) / (n - 1) + 1e-30)  # Lifted as in `cholesky`.
        for i in range(n):
            column[i] /= length
    return mean, root, white


@compiled
def standardise(rows: Array) -> tuple[Array, Array, Array]:
    mean, root, columns = standardise_columns(rows)
    return mean, root, transposed(columns)
