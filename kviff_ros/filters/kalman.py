"""The iterated ensemble Kalman update that starts the flow.

One Kalman step fits the sensors with a plane over the whole prediction. Where the reading is sharp, the posterior
is a small part of that, and the plane is wrong there. So each further pass fits the plane over the ensemble that
the last pass gave, and updates the prediction afresh (iterated posterior linearisation). What the plane misses
counts as noise, which makes the first passes cautious and fades as the ensemble narrows.

All of it runs in coordinates in which the prediction has mean 0 and covariance I.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from kviff_ros.filters.gaussian import Gaussian, cholesky, identity
from kviff_ros.filters.likelihood import Likelihood
from kviff_ros.filters.tails import Tails

SETTLED = 0.1  # Passes end when the mean and the log spread move by less than this, squared, per dimension.
MISFIT = 0.5  # The share of the plane's error that counts as noise. Less than all helps to commit to one mode.


@dataclass(frozen=True, eq=False)
class Proposal:
    """(N, d) particles near the posterior, and the log density of the prediction and of the ensemble at each.

    `surprise` and `heavy` are those of `Posterior`.
    """

    particles: Tensor
    log_prior: Tensor
    log_own: Tensor
    surprise: Tensor
    heavy: Tensor


@dataclass(frozen=True, eq=False)
class _Belief:
    """A Gaussian by its (d,) mean and a (d, d) upper triangular root of its precision, rootᵀ root."""

    mean: Tensor
    root: Tensor

    def place(self, white: Tensor) -> Tensor:
        return solve_triangular(self.root.T, white, upper=False, left=False).add_(self.mean)

    def distance(self, other: "_Belief") -> Tensor:
        shift, growth = self.root @ (self.mean - other.mean), (self.root.diagonal() / other.root.diagonal()).log_()
        return (shift @ shift + 4 * (growth @ growth)) / len(shift)


@dataclass(frozen=True, eq=False)
class _Plane:
    """residual(x) ≈ offset + x @ slope, with an error of variance `misfit` in each channel."""

    offset: Tensor
    slope: Tensor
    misfit: Tensor

    @classmethod
    def through(cls, probes: Tensor, residuals: Tensor, belief: _Belief) -> "_Plane":
        """Least squares; the probes are white, so it needs no solve."""
        centre = residuals.mean(0)
        local = (probes.T @ residuals).div_(len(probes) - 1)
        misfit = torch.addmm(residuals - centre, probes, local, alpha=-1).square_().mean(0).mul_(MISFIT)
        slope = belief.root.T @ local
        return cls(torch.addmv(centre, slope.T, belief.mean, alpha=-1), slope, misfit)

    def posterior(self, noise: Tensor) -> _Belief:
        weighted = self.slope / (noise + self.misfit)
        root = cholesky(torch.addmm(identity(weighted.T), weighted, self.slope.T))
        return _Belief(-torch.cholesky_solve(weighted @ self.offset[:, None], root, upper=True)[:, 0], root)

    def left_out(self, noise: Tensor, belief: _Belief) -> tuple[Tensor, Tensor]:
        """Each channel's residual and its variance, had that channel not gone into `belief`."""
        spread = solve_triangular(belief.root.T, self.slope, upper=False).square_().sum(0)
        others = (1 - spread / (noise + self.misfit)).clamp_(min=1e-9)
        return torch.addmv(self.offset, self.slope.T, belief.mean) / others, self.misfit.addcdiv(spread, others)


def iterated_enkf(predicted: Tensor, likelihood: Likelihood, passes: int, near: Gaussian | None = None) -> Proposal:
    """Update (N, d) particles in at most `passes` passes. The first plane is fitted over `near`, if it is given."""
    prior = Gaussian.of(predicted)
    white = prior.whiten(predicted)
    probes, tails = _probes(white), likelihood.tails

    def look(belief: _Belief) -> tuple[Tensor, Tensor]:
        """The probes' residuals under a belief, and how badly it explains the prediction and the reading."""
        x = belief.place(probes)
        residuals = likelihood.residual(prior.colour(x))
        cost = x.square_().sum(1).mul_(0.5).sub_(tails.log_prob(residuals)).median()
        return residuals, cost + belief.root.diagonal().log().sum()

    belief = _Belief(torch.zeros_like(prior.mean), identity(white))
    if near is not None:
        root = solve_triangular(near.root, prior.root, upper=True, left=False)
        belief = _Belief(prior.whiten(near.mean[None])[0], cholesky(root @ root.T))
    residuals, cost = look(belief)
    noise = _judge(tails, residuals.mean(0), residuals.var(0))[0]
    for remaining in reversed(range(passes)):
        plane, last = _Plane.through(probes, residuals, belief), belief
        belief = plane.posterior(noise)
        if tails.share:
            noise, heavy = _judge(tails, *(left_out := plane.left_out(noise, belief)))
            belief = plane.posterior(noise)
        if not remaining or float(belief.distance(last)) < SETTLED:
            break
        allowed = cost + white.shape[1] / 2
        for halvings in reversed(range(4)):  # Like Gauss-Newton, a full step can overshoot.
            residuals, cost = look(belief)
            if not halvings or bool(cost < allowed):
                break
            belief = _Belief((belief.mean + last.mean) / 2, belief.root)
    if not tails.share:
        left_out, heavy = plane.left_out(noise, belief), torch.zeros_like(noise)

    x = belief.place(white)
    surprise = left_out[0] * (1 + left_out[1]).rsqrt_()
    return Proposal(prior.colour(x), -0.5 * x.square().sum(1), -0.5 * white.square().sum(1), surprise, heavy.mean())


def _probes(white: Tensor) -> Tensor:
    """The members that the plane is fitted on: a few, each with its mirror image, which cancels curvature."""
    some = white[: 40 + white.shape[1]]
    mirrored = torch.cat([some, -some])
    return Gaussian.of(mirrored).whiten(mirrored)


def _judge(tails: Tails, residual: Tensor, spread: Tensor) -> tuple[Tensor, Tensor]:
    """While most channels misfit, the ensemble is at fault and not they: only the worst count as outliers."""
    if tails.share and len(residual) > 4:
        residual = residual * (residual.square() / (1 + spread)).median().div_(2).clamp_(min=1).rsqrt_()
    return tails.judge(residual, spread)
