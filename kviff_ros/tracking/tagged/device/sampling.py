"""Random draws, weights and resampling for (K, d, N) ensembles."""

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor

DRAWS = 8  # dimensions of a block of draws
_POOL = 1 << 17  # particles in all blocks together


def draw_pool(n: int, seed: int, device: torch.device) -> Tensor:
    """(blocks, DRAWS, n) standard normal draws, each block spread evenly (randomised quasi-Monte Carlo).

    A tag picks its block by a key of its own, so its track does not depend on which tags share its batch.
    """
    random, blocks = np.random.default_rng(seed), max(_POOL // n, 16)
    even = _sobol(n)
    order = random.permuted(np.tile(np.arange(n), (blocks, 1)), axis=1)
    draws = ndtri(((even[order] + random.random((blocks, 1, DRAWS))) % 1).clip(1e-4, 1 - 1e-4))
    draws = (draws - draws.mean(axis=1, keepdims=True)) / draws.std(axis=1, keepdims=True)
    return torch.as_tensor(np.ascontiguousarray(draws.swapaxes(1, 2), np.float32), device=device)


def _sobol(n: int) -> np.ndarray:
    with torch.device("cpu"):
        return torch.quasirandom.SobolEngine(DRAWS).draw(n, dtype=torch.float64).numpy()


def normalised(log_weights: Tensor) -> Tensor:
    return (log_weights - log_weights.amax(-1, keepdim=True)).clamp_(min=-40.0).softmax(-1)


def effective_share(weights: Tensor) -> Tensor:
    return weights.square().sum(-1, keepdim=True).mul_(weights.shape[-1]).reciprocal_()


def tempered(log_weights: Tensor, least: float) -> Tensor:
    """Weights ∝ exp(β · log_weights), with β ≤ 1 so that the best `least` of them are within e⁻² of the top."""
    best = log_weights.topk(max(2, round(least * log_weights.shape[-1])), dim=-1).values
    return normalised(log_weights * (2 / (best[..., :1] - best[..., -1:] + 1e-9)).clamp_(max=1.0))


def moments(states: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """(K, d, 1) means and (K, d, d) covariances."""
    mean = (states * weights).sum(-1, keepdim=True)
    centred = states - mean
    return mean, (centred * weights) @ centred.mT


def resampled(states: Tensor, weights: Tensor, offset: Tensor) -> Tensor:
    """Systematic resampling, from a (K, 1, 1) uniform offset. It counts marks instead of searching for them."""
    n = weights.shape[-1]
    ends = weights.cumsum(-1).mul_(n).add_(offset).long().clamp_(max=n)
    counts = ends.new_zeros(len(ends), 1, n + 1).scatter_add_(2, ends, torch.ones_like(ends))
    return states.gather(2, counts[..., :n].cumsum(-1).clamp_(max=n - 1).expand_as(states))
