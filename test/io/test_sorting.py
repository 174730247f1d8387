import numpy as np
import pytest

from kviff_ros.io import sorting


@pytest.mark.parametrize("distinct", [1, 7, 10**6])
@pytest.mark.parametrize("rows", [0, 1, 1500])
def test_the_order_is_that_of_a_stable_sort_through_several_rounds_of_merging(monkeypatch, rows, distinct):
    for name, value in {"_RUN": 40, "_PAGE": 8, "_WAYS": 3}.items():
        monkeypatch.setattr(sorting, name, value)
    keys = np.random.default_rng(0).integers(distinct, size=rows).astype(float)
    names = np.array([str(row) for row in range(rows)], object)
    blocks = sorting.in_order([keys[row : row + 13], names[row : row + 13]] for row in range(0, rows, 13))
    assert [name for block in blocks for name in block[1]] == names[np.argsort(keys, kind="stable")].tolist()
