"""The iterated ensemble Kalman update that starts the flow.

One Kalman step fits the sensors with a plane over the whole prediction. Where the reading is sharp, the posterior
is a small part of that, and the plane is wrong there. So each further pass fits the plane over the ensemble that
the last pass gave, and updates the prediction afresh (iterated posterior linearisation). What the plane misses
counts as noise, which makes the first passes cautious and fades as the ensemble narrows.
"""

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from kviff_ros.accel.loops.regression import SETTLED
from kviff_ros.filters.likelihood import Likelihood
from kviff_ros.filters.stats.gaussian import Gaussian, cholesky, identity, log_normal, standardised
from kviff_ros.filters.stats.mixture import place
from kviff_ros.filters.updates.regression import Beliefs, refit

_PROBES, _RESTART_PROBES = 40, 8  # Pairs, beyond one per dimension.
_RESTART_PASSES = 8


class PosteriorLinearisation:
    """Updates (N, d) predicted particles, pass by pass. The first plane is fitted over `near`, if it is given.

    Attributes:
        prior, white: The prediction's moments, and its particles in the coordinates in which those are 0 and I.
        mean, root: (1, d) and (1, d, d) of the present belief; see `plane`.
        moved: The squared distance between the last pass's belief and the one before, in standard deviations.
        surprise, heavy: Those of `Posterior`.
    """

    def __init__(self, predicted: Tensor, likelihood: Likelihood, near: Gaussian | None = None) -> None:
        """Makes the first pass."""
        self._likelihood, (self.prior, self.white) = likelihood, standardised(predicted)
        d = predicted.shape[1]
        self._sigma_points, mean, root = (
            _sigma_points(self.white, _PROBES + d),
            predicted.new_zeros(1, d),
            identity(predicted),
        )
        if near is not None:
            root = solve_triangular(near.root, self.prior.root, upper=True, left=False)
            mean, root = self.prior.whiten(near.mean[None]), cholesky(root @ root.T)
        residuals = self._residuals(self._sigma_points, mean, root[None])
        self._belief = Beliefs.starting(mean, root[None], residuals.shape[2])
        self.mean, self.root, self.surprise = self._belief.mean, self._belief.root, self._belief.surprise[0]
        self._refit(residuals)

    def iterate(self, passes: int) -> None:
        """Make up to `passes` more passes."""
        for _ in range(passes):
            if self.moved < SETTLED * self.mean.shape[1]:
                return
            self._refit(self._residuals(self._sigma_points, self.mean, self.root))

    def restarted(self, starts: int) -> tuple[Tensor, Tensor]:
        """The means and roots that the same update reaches from small clouds at predicted particles and their mirror
        images. All are iterated side by side."""
        (n, d), channels = self.white.shape, self.surprise.shape[0]
        some = self.white[torch.arange(-(-starts // 2), device=self.white.device) % n]
        mean, root = torch.cat([some, -some])[:starts], (5 * identity(some)).repeat(starts, 1, 1)
        sigma_points, beliefs = _sigma_points(self.white, _RESTART_PROBES + d), Beliefs.starting(mean, root, channels)
        beliefs.noise.copy_(self._belief.noise)
        for _ in range(_RESTART_PASSES):
            refit(
                sigma_points, self._residuals(sigma_points, beliefs.mean, beliefs.root), beliefs, self._likelihood.tails
            )
            if max(scores[1] for scores in beliefs.scores.tolist()) < SETTLED * d:
                break
        return beliefs.mean, beliefs.root

    def ensemble(self) -> tuple[Tensor, Tensor]:
        """The (N, d) updated particles, and at each the log density of the prediction."""
        x = place(self.white[None], self.mean, self.root)
        return self.prior.colour(x), log_normal(x)

    def _residuals(self, sigma_points: Tensor, mean: Tensor, root: Tensor) -> Tensor:
        states = self.prior.colour(place(sigma_points[None], mean, root))
        return self._likelihood.residual(states).reshape(mean.shape[0], sigma_points.shape[0], -1)

    def _refit(self, residuals: Tensor) -> None:
        refit(self._sigma_points, residuals, self._belief, self._likelihood.tails)
        _, self.moved, self.heavy, _ = self._belief.scores.tolist()[0]


def _sigma_points(white: Tensor, count: int) -> Tensor:
    """The members that a plane is fitted on: a few, each with its mirror image, which cancels curvature."""
    some = white[:count]
    return standardised(torch.cat([some, -some]))[1]
