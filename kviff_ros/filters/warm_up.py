"""Compiling the filter's loops before the first reading, so that none waits for the compiler."""

import torch

from kviff_ros.accel import dispatch
from kviff_ros.filters.drift import Drift
from kviff_ros.filters.likelihood import Likelihood
from kviff_ros.filters.stats.mixture import log_mixture
from kviff_ros.filters.stats.tails import Tails
from kviff_ros.filters.stats.weights import temper
from kviff_ros.filters.updates.flow import flow
from kviff_ros.filters.updates.kernel import kernel_sum
from kviff_ros.filters.updates.linearisation import PosteriorLinearisation


def warm_up(device: torch.device) -> None:
    """Run every compiled loop once. If this Numba cannot compile one, the whole process takes the torch path."""
    points = torch.tensor([[1.0], [-1.0]], dtype=torch.float64, device=device)
    if dispatch.runs_compiled(points):
        try:
            _run_loops(points, Tails.named("adaptive"))
        except Exception as error:
            dispatch.UNAVAILABLE = f"Numba cannot compile the loops: {error!r:.200}"


def _run_loops(points: torch.Tensor, tails: Tails) -> None:
    kalman = PosteriorLinearisation(points, Likelihood(torch.clone, tails))
    log_mixture(points, kalman.mean, kalman.root)
    flow(points, points, temper(tails.log_prob(points), 0.5)[0], 1)
    for blocks in (points[None].float(), points[:, None].float()):
        kernel_sum(blocks, blocks, blocks[..., 0])
    drift = Drift(points[0])
    drift.predicted(points[0], 1.0)
    drift.corrected(points, points)
