"""Normal draws that are made once and used many times."""

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor

_POOL = 1 << 17  # The particles in all blocks together.
_FEWEST_BLOCKS = 16
_TAIL = 1e-4  # No draw lies further out than this quantile.


def draw_pool(n: int, dimensions: int, seed: int, device: torch.device) -> Tensor:
    """(blocks, dimensions, n) standard normal draws in float32, by randomised quasi-Monte Carlo.

    Each block is one Sobol set, shuffled and shifted at random, with a mean of exactly 0 and a variance of exactly 1.
    An ensemble that picks its block by a key of its own does not depend on which others share its batch.
    """
    random = np.random.default_rng(seed)
    blocks = max(_POOL // n, _FEWEST_BLOCKS)
    with torch.device("cpu"):
        even = torch.quasirandom.SobolEngine(dimensions).draw(n, dtype=torch.float64).numpy()
    order = random.permuted(np.tile(np.arange(n), (blocks, 1)), axis=1)
    uniform = (even[order] + random.random((blocks, 1, dimensions))) % 1
    draws = ndtri(uniform.clip(_TAIL, 1 - _TAIL))
    draws = (draws - draws.mean(axis=1, keepdims=True)) / draws.std(axis=1, keepdims=True)
    return torch.as_tensor(np.ascontiguousarray(draws.swapaxes(1, 2), np.float32), device=device)
