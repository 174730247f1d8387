"""The iterated ensemble Kalman update that starts the flow.

One Kalman step fits the sensors with a plane over the whole prediction. Where the reading is sharp, the posterior
is a small part of that, and the plane is wrong there. So each further pass fits the plane over the ensemble that
the last pass gave, and updates the prediction afresh (iterated posterior linearisation). What the plane misses
counts as noise, which makes the first passes cautious and fades as the ensemble narrows.
"""

import copy
import math

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from kviff_ros.filters.gaussian import Gaussian, cholesky, identity
from kviff_ros.filters.likelihood import Likelihood
from kviff_ros.filters.plane import refit
from kviff_ros.filters.tails import Tails

SETTLED = 0.1  # Passes end when the mean and the log spread move by less than this, squared, per dimension.


class IteratedEnkf:
    """Updates (N, d) predicted particles, pass by pass. The first plane is fitted over `near`, if it is given.

    Attributes:
        prior, white: The prediction's moments, and its particles in the coordinates in which those are 0 and I.
        moved: The squared distance between the last pass's belief and the one before, in standard deviations.
        surprise, heavy: Those of `Posterior`.
    """

    surprise: Tensor
    heavy: float

    def __init__(self, predicted: Tensor, likelihood: Likelihood, near: Gaussian | None = None) -> None:
        self._likelihood, self.prior = likelihood, Gaussian.of(predicted)
        self.white = self.prior.whiten(predicted)
        self._probes, self._d = _probes(self.white), predicted.shape[1]
        self._mean, self._root = torch.zeros_like(self.prior.mean), identity(predicted)
        if near is not None:
            root = solve_triangular(near.root, self.prior.root, upper=True, left=False)
            self._mean, self._root = self.prior.whiten(near.mean[None])[0], cholesky(root @ root.T)
        self._noise, self._last_mean, self._last_cost = self._mean[:0], self._mean, math.inf
        self.moved = math.inf

    def iterate(self, passes: int) -> None:
        """Make up to `passes` more passes."""
        halvings = 0
        for _ in range(passes):
            if self.moved < SETTLED * self._d:
                return
            residuals = self._likelihood.residual(self.prior.colour(self.place(self._probes)))
            step = refit(self._probes, residuals, self._mean, self._root, self._noise, self._likelihood.tails)
            cost, moved, heavy = step.scores.tolist()
            if cost > self._last_cost + self._d / 2 and halvings < 3:  # Like Gauss-Newton, a step can overshoot.
                self._mean, halvings = (self._mean + self._last_mean) / 2, halvings + 1
                continue
            self._last_mean, self._last_cost, halvings = self._mean, cost, 0
            self._mean, self._root, self._noise = step.mean, step.root, step.noise
            self.moved, self.surprise, self.heavy = moved, step.surprise, heavy

    def restarted(self, start: int) -> "IteratedEnkf":
        """The same update, begun from a small cloud at a predicted particle or, if `start` is odd, its mirror image."""
        other = copy.copy(self)
        other._mean = other._last_mean = self.white[start // 2 % self.white.shape[0]] * (-1) ** start
        other._root, other._last_cost, other.moved = 5 * identity(self.white), math.inf, math.inf
        return other

    def ensemble(self) -> tuple[Tensor, Tensor, Tensor]:
        """The (N, d) updated particles, and at each the log density of the prediction and of this ensemble."""
        x = self.place(self.white)
        return self.prior.colour(x), _log_normal(x), _log_normal(self.white)

    def log_density(self, x: Tensor) -> Tensor:
        """Of the present belief, at (n, d) points in the prediction's white coordinates."""
        return _log_normal((x - self._mean) @ self._root.T) + self._root.diagonal().log().sum()

    def place(self, white: Tensor) -> Tensor:
        """Turn (n, d) standard normal points into points of the present belief, in those same coordinates."""
        return solve_triangular(self._root, white.T, upper=True).T + self._mean


def prepare_kalman(device: torch.device) -> None:
    """Compile now, so that the first reading does not wait."""
    probes = torch.tensor([[1.0], [-1.0]], dtype=torch.float64, device=device)
    refit(probes, probes, probes[0], probes[:1], probes[0], Tails())


def _log_normal(white: Tensor) -> Tensor:
    return (white * white).sum(1).mul_(-0.5)


def _probes(white: Tensor) -> Tensor:
    """The members that the plane is fitted on: a few, each with its mirror image, which cancels curvature."""
    some = white[: 40 + white.shape[1]]
    root = cholesky(some.T @ some / (some.shape[0] - 0.5))
    some = solve_triangular(root, some, upper=True, left=False)
    return torch.cat([some, -some])
