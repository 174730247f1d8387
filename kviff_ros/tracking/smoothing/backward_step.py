"""One step back in time, for a batch of clouds."""

import torch
from torch import Tensor

from kviff_ros.models.floor import Floor
from kviff_ros.tracking.smoothing.summary import covariance, jump_limit

BANDWIDTH = 0.4
WALL = 3.0
MODE = 0


def backward_step(
    states: Tensor, moved: Tensor, noise: Tensor, later: Tensor, draws: Tensor, floor: Floor | None
) -> Tensor:
    """Draw for each of the `later` smoothed particles where it was at the time of the filter's `states`."""
    size, h2 = states.shape[2], BANDWIDTH**2
    both = torch.cat([states, moved], 2)
    mean, spread = both.mean(1, keepdim=True), h2 * covariance(both, both)
    centres = (both - mean) * (1 - h2) ** 0.5
    root = _root(spread[:, size:, size:] + noise)
    whitening = torch.linalg.inv_ex(root).inverse.mT
    sources, targets = centres[..., size:] @ whitening, (later - mean[..., size:]) @ whitening
    gain = spread[:, :size, size:] @ whitening
    s, t = sources.float(), targets.float().clamp(-1e3, 1e3)
    logits = torch.baddbmm(-0.5 * s.square().sum(2)[:, None], t, s.mT)
    best = logits.amax(2, keepdim=True)
    linked = t.square().sum(2, keepdim=True) - 2 * best < jump_limit(size)
    logits = logits.sub_(best).mul_(linked).clamp_(min=-30)
    if floor is not None and MODE & 1:
        logits.sub_(floor.crosses(states[:, None, :, :2], later[:, :, None, :2]).float(), alpha=WALL)
    sums = logits.exp_().cumsum_(2)
    uniform = torch.special.ndtr(draws[:, -1:]).float()
    chosen = torch.searchsorted(sums, sums[..., -1:] * uniform).clamp_(max=states.shape[1] - 1).expand(-1, -1, size)
    scatter = draws[:, :size] @ _root(spread[:, :size, :size] - gain @ gain.mT, spread[:, :size, :size]).mT
    pull = (targets - sources.gather(1, chosen)) @ gain.mT
    drawn = mean[..., :size] + centres[..., :size].gather(1, chosen) + pull + scatter
    ancestors = states.gather(1, chosen)
    if floor is not None and MODE & 2:
        free = ~floor.blocked(ancestors[..., :2])[..., None]
        drawn[..., :2] = torch.where(free, floor.nearest_free(drawn[..., :2]), drawn[..., :2])
    return torch.where(linked, drawn, states)


def _root(matrices: Tensor, scale: Tensor | None = None) -> Tensor:
    diagonal = (matrices if scale is None else scale).diagonal(dim1=1, dim2=2)
    return torch.linalg.cholesky_ex(matrices + torch.diag_embed(1e-6 * diagonal + 1e-18)).L
