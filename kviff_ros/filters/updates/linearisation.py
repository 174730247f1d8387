"""Iterated posterior linearisation, which gives the flow its start.

One Kalman step regresses the readings on the state over the whole prediction. Where the reading is sharp, the
posterior is a small part of that, and the regression is wrong there. So each further pass regresses over the Gaussian
that the last pass gave, and updates the prediction afresh. What the regression misses counts as noise, which makes the
first passes cautious and fades as the Gaussian narrows.

Passes are made without a look at their results, and reviewed together in one read-back.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from kviff_ros.filters.devices.transfer import fetch
from kviff_ros.filters.likelihood import Likelihood
from kviff_ros.filters.stats.gaussian import Gaussian, cholesky, standardised, whitened
from kviff_ros.filters.stats.information import InformationForm, homogeneous, inverted
from kviff_ros.filters.stats.tails import student_loss
from kviff_ros.filters.updates.regression import condition, judge, leave_one_out, regress

_PAIRS = 40  # of sigma points, beyond one per dimension. More no longer lower the error on the paper's problems.
_SETTLED = 0.1  # A squared step per dimension: a third of a standard deviation, which the weights can make up for.
_MOST_PASSES = 16  # An iteration that has not settled by then goes round in circles.
_MOST_HALVINGS = 3  # An eighth of a step that still raises the cost has the wrong direction, not the wrong length.


class SigmaPoints(NamedTuple):
    """(n, d + 1) homogeneous points with mean 0 and covariance I, and their (d + 1, n) least-squares weights."""

    points: Tensor
    weights: Tensor

    @classmethod
    def among(cls, white: Tensor, pairs: int) -> "SigmaPoints":
        """Some of (N, d) particles, each followed by its mirror image, which cancels curvature."""
        some = white[:pairs]
        n, mirrored = 2 * len(some), torch.stack([some, -some], 1).flatten(0, 1)
        points = homogeneous(whitened(mirrored)[2].mul_(math.sqrt(n / (n - 1))))
        return cls(points, (points.T / n).contiguous())


class Pass(NamedTuple):
    """What a pass started from, its residuals' (B, m) mean and variance, and what it gave.

    `light` is each channel's chance to be no outlier. It and `surprise` are None if the noise was not judged anew.
    """

    before: InformationForm
    centre: Tensor
    variance: Tensor
    after: InformationForm
    noise: Tensor
    light: Tensor | None
    surprise: Tensor | None

    def of_first(self) -> "Pass":
        """The same for the first Gaussian alone."""
        light = None if self.light is None else self.light[:1]
        before, after = self.before.part(slice(1)), self.after.part(slice(1))
        return Pass(before, self.centre[:1], self.variance[:1], after, self.noise[:1], light, self.surprise)


class PosteriorLinearisation:
    """Updates (N, d) predicted particles, pass by pass. The first pass is made at once, over `near` if that is given.

    A pass that is `judged` sets each channel's noise by the other readings. Only such a pass can be the last.

    Attributes:
        white: (N, d + 1) the particles in the homogeneous coordinates in which their moments are 0 and I.
        to_state: (d + 1, d) from those coordinates to states.
        gaussian, noise: The present posterior in those coordinates, and the channels' (1, m) noise variances.
        surprise, heavy: Those of `Posterior`.
        has_outlier: Some reading is more likely an outlier than not.
        first_move, settled, overshot: From `review`: the first pass's squared step in standard deviations, whether
            the last one's was small, and whether any had to be halved.
    """

    def __init__(self, predicted: Tensor, likelihood: Likelihood, near: Gaussian | None, judged: bool) -> None:
        prior, white = standardised(predicted)
        self._likelihood, self._mixture = likelihood, likelihood.tails.mixture(predicted.device)
        self.white, self.to_state = homogeneous(white), torch.cat([prior.root, prior.mean[None]])
        self.sigma = SigmaPoints.among(white, _PAIRS + white.shape[1])
        self.gaussian = _start(prior, near)
        self.first_move, self.settled, self.overshot, self.heavy = math.nan, False, False, 0.0
        self.has_outlier = False
        self._pending: list[Pass] = []
        self._made, self._halvings, self._last_cost, self._last = 0, 0, math.inf, self.gaussian
        self._take(self.make_pass(self.sigma, self.gaussian, None, judged))

    def particles(self) -> Tensor:
        """The (N, d) Kalman ensemble: the predicted particles, moved to the present posterior."""
        return self.white @ (self.gaussian.inverse[0].T @ self.to_state)

    def advance(self, passes: int) -> None:
        """Make more passes. The noise is judged in the last, when the other readings say most about each."""
        for remaining in reversed(range(passes)):
            self._take(self.make_pass(self.sigma, self.gaussian, self.noise, judged=not remaining))

    def advance_beside(self, passes: int, others: InformationForm) -> InformationForm:
        """`advance`, with other Gaussians in the same operators. Returns where those have got."""
        gaussians = self.gaussian.joined(others)
        noise = self.noise.expand(len(gaussians.array), -1)
        for remaining in reversed(range(passes)):
            made = self.make_pass(self.sigma, gaussians, noise, judged=not remaining)
            self._take(made.of_first())
            gaussians = made.after
        return gaussians.part(slice(1, None))

    def settle(self) -> None:
        """Make and review one pass at a time."""
        while not self.settled and self._made < _MOST_PASSES:
            self.advance(1)
            self.review()

    def review(self, *others: Tensor) -> list[float]:
        """Read back `others`, and how the passes went. Where a step has overshot, go back to half of it."""
        passes, self._pending, last = self._pending, [], self._pending[-1].after
        parts = [part for one in passes for part in (one.before.inverse, one.centre, one.variance)]
        *found, first, array, light = fetch(*others, *parts, passes[0].after.array, last.array, self._light)
        inverses, centres, variances = (np.concatenate(found[len(others) + kind :: 3]) for kind in range(3))
        means, log_widths = inverses[:, :, -1], np.log(inverses.diagonal(axis1=1, axis2=2))
        costs = student_loss(centres**2 + variances).sum(1) + (means**2 / 2 - log_widths).sum(1)
        d, self.heavy = means.shape[1] - 1, 1 - float(light.mean())
        self.has_outlier = bool(light.min() < 0.5)
        move = _move(array[0], means[-1], log_widths[-1])
        self.settled = not move >= _SETTLED * d
        if math.isnan(self.first_move):
            self.first_move = _move(first[0], means[0], log_widths[0])
        for one, cost in zip(passes, costs.tolist(), strict=True):
            if cost > self._last_cost + d / 2 and self._halvings < _MOST_HALVINGS:
                self._halve(one.before)
                break
            self._halvings, self._last_cost, self._last = 0, cost, one.before
        return [value.item() for value in found[: len(others)]]

    def make_pass(self, sigma: SigmaPoints, before: InformationForm, noise: Tensor | None, judged: bool) -> Pass:
        """One pass of B Gaussians. With no `noise` yet, it is first judged against the Gaussians themselves."""
        states = sigma.points @ (before.inverse.mT @ self.to_state)
        residuals = self._likelihood.residual(states.flatten(0, 1)).reshape(*states.shape[:2], -1)
        slopes, misfits, centre, variance = regress(residuals, sigma.weights, before.array)
        if noise is None:
            noise = judge(centre, variance, *self._mixture)[0]
        after, light, surprise = InformationForm(*condition(slopes, misfits, noise)), None, None
        if judged:
            noise, light, surprise = judge(*leave_one_out(slopes, misfits, noise, after.inverse), *self._mixture)
            if self._likelihood.tails.share:
                after = InformationForm(*condition(slopes, misfits, noise))
        return Pass(before, centre, variance, after, noise, light, surprise)

    def _take(self, made: Pass) -> None:
        self._pending.append(made)
        self.gaussian, self.noise, self._made = made.after, made.noise, self._made + 1
        if made.light is not None and made.surprise is not None:
            self._light, self.surprise = made.light, made.surprise[0]

    def _halve(self, reached: InformationForm) -> None:
        inverse = reached.inverse.clone()
        inverse[..., -1].lerp_(self._last.inverse[..., -1], 0.5)
        self.gaussian, self._halvings = InformationForm.from_inverse(inverse), self._halvings + 1
        self.settled, self.overshot = False, True


def _move(array: np.ndarray, mean: np.ndarray, log_widths: np.ndarray) -> float:
    """The squared step to an information array from an earlier mean and widths. Halving a width counts as about 2."""
    shift, narrowed = (array[:-1] * mean).sum(1), np.log(array.diagonal()) + log_widths
    return float(shift @ shift + 4 * narrowed @ narrowed)


def _start(prior: Gaussian, near: Gaussian | None) -> InformationForm:
    if near is None:
        return InformationForm.standard(len(prior.mean) + 1, prior.mean.device)
    root = torch.linalg.solve_triangular(near.root, prior.root, upper=True, left=False)
    widths, mean = inverted(cholesky(root @ root.T)[None]), homogeneous(prior.whiten(near.mean[None]))
    return InformationForm.from_inverse(torch.cat([pad(widths, (0, 0, 0, 1)), mean[..., None]], 2))
