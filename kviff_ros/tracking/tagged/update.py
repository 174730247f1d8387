"""One update of many tags, as a function of tensors that never looks at their values."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.special import ndtr

from kviff_ros.filters.stats.weights import effective_share, moments, normalised, resampled_indices, tempered
from kviff_ros.filters.updates.enkf import enkf
from kviff_ros.filters.updates.planar_flow import planar_flow
from kviff_ros.models.likelihood import Likelihood, Score, unpacked
from kviff_ros.models.motion import Motion
from kviff_ros.tracking.tagged import power
from kviff_ros.tracking.tagged.batch import Batch, Results, Steps
from kviff_ros.tracking.tagged.terrain import Terrain, is_inside

EXTRA_ROWS, DRAWS = 4 + power.ROWS, 8
POSITION, MOTION, BELIEF = slice(0, 2), slice(0, -EXTRA_ROWS), slice(-EXTRA_ROWS, -4)
POWER, POWER_VARIANCE = slice(-EXTRA_ROWS, 1 - EXTRA_ROWS), slice(1 - EXTRA_ROWS, 2 - EXTRA_ROWS)
FLOOR, KEEPS, TRAIL = slice(-4, -3), slice(-3, -2), slice(-2, None)
"""The rows of (K, rows, N) ensembles: the motion's state, a `power.Belief` that starts with the Gaussian for the log
power, the floor's number, the chance that the particle keeps to the terrain's preference, and the mean of its recent
positions."""


class Sample(NamedTuple):
    """Weighted particles, with the readings' `Score.gaps` and `Score.audible` at each."""

    states: Tensor
    log_weights: Tensor
    gaps: Tensor
    audible: Tensor


@dataclass(frozen=True, eq=False)
class Update:
    """Predict, weigh, draw again where the readings are sharp, resample, and flow.

    Attributes:
        origin: (4,) the state that counts as 0.
        alike: Half of a new tag's particles expect a log power this near to the calibration's: a tag of the same make.
        shielded: What the walls of the site take from the log power of a tag outside, and the doubt about that.
        elite: The effective share of the particles below which they are drawn again, and around which.
        wider: How much wider than those they are drawn.
        jitter: The share of the cloud's width by which the copies of a particle are set apart.
    """

    method: str
    flow_steps: int
    motion: Motion
    likelihood: Likelihood
    terrain: Terrain
    power: power.Power
    origin: Tensor
    alike: float = 0.25
    shielded: float = 0.7
    elite: float = 0.1
    wider: float = 1.3
    jitter: float = 0.25

    def predicted(self, before: Tensor, draws: Tensor, batch: Batch, substeps: int) -> tuple[Tensor, Tensor]:
        """The particles one step on, and their log weights. A motion that is not linear takes `substeps`."""
        steps, size = Steps(*batch.steps), self.motion.size
        states = before[:, MOTION]
        for step in range(substeps):
            share = (steps.dt / self.motion.period - step).clamp_(0, 1)
            states = states.addcmul(self._velocity(states), share, value=self.motion.period)
        after = torch.cat([batch.transition @ torch.cat([states, draws[:, :size]], 1), before[:, size:]], 1)
        # At rest the links forget their oldest readings, and so the cloud spreads as far as those had narrowed it.
        growth = 1 / (1 - steps.forgotten)
        centre = after[:, POSITION].mean(2, keepdim=True)
        end = centre.lerp(after[:, POSITION], growth.sqrt())
        start, chances = before[:, POSITION], ndtr(draws[:, 6:8])
        after[:, POSITION] = end = self.terrain.confined(start, end, batch.bounds, chances[:, :1])
        loud = (before[:, POWER] - self.power.faint).clamp_(0, 1)
        # What a resting tag forgets gives way to the prior, or days of the same errors would talk it off the site.
        odds = math.log(self.terrain.outside) * steps.forgotten - self.terrain.staying_out * loud * steps.exposure
        log_weights = odds * ~is_inside(end, batch.bounds)
        after[:, BELIEF] = self.power.predicted(before[:, BELIEF], steps.exposure, steps.power_drift, steps.forgotten)
        after[:, TRAIL].lerp_(end, steps.trail)
        if len(self.terrain.plans) > 1:
            after[:, FLOOR] = self.terrain.climbed(after[:, FLOOR], steps.exposure + steps.forgotten, chances[:, 1:])
        if not self.terrain.has_preference:
            return after, log_weights
        walled = self.terrain.enters_wall(start, end, after[:, FLOOR]) & (steps.straight > 0)
        if any(self.terrain.plans):
            turned = walled & (chances[:, 1:] < self.terrain.wandering * after[:, KEEPS])
            after[:, POSITION], walled = torch.where(turned, start, end), walled & ~turned
        preference = self.terrain.log_preference(after[:, POSITION], after[:, FLOOR]) * steps.exposure
        preferred, after[:, KEEPS] = self.terrain.weighed(
            preference - self.terrain.crossing * walled, after[:, KEEPS], steps.exposure
        )
        return after, log_weights + preferred

    def scattered(self, before: Tensor, draws: Tensor, batch: Batch) -> tuple[Tensor, Tensor]:
        """The same for tags that may be anywhere in their box. An eighth of the particles also look off the site."""
        steps, bounds, size = Steps(*batch.steps), batch.bounds, self.motion.size
        box = torch.cat([steps.left, steps.bottom], 1), torch.cat([steps.right, steps.top], 1)
        on_site = [corner.clamp(*bounds) for corner in box]
        around = [corner.clamp(*self.terrain.surroundings(bounds)) for corner in box]
        far = torch.arange(draws.shape[2], device=draws.device) % 8 == 7
        low, high = (torch.where(far, wide, narrow) for wide, narrow in zip(around, on_site, strict=True))
        positions = low.lerp(high, ndtr(draws[:, 4:6]))
        inside = is_inside(positions, bounds)
        narrow, wide = ((high - low).prod(1, keepdim=True) + 1e-20 for low, high in (on_site, around))
        log_weights = torch.where(inside, 1.0, self.terrain.outside).div_(7 * inside * wide / narrow + 1).log_()

        unknown = torch.where(draws[:, 7:8] > 0, self.power.variance, min(self.power.variance, self.alike**2))
        levels, variances = power.Belief(*before[:, BELIEF].split(1, 1)).level
        known = (levels.var(2, keepdim=True) + variances.mean(2, keepdim=True)).nan_to_num() + steps.power_drift
        level = torch.where(steps.born > 0, self.power.mean, levels.mean(2, keepdim=True))
        belief = self.power.shaded(level, torch.where(steps.born > 0, unknown, known), self.shielded * ~inside)
        floors = (ndtr(draws[:, 6:7]) * len(self.terrain.plans)).floor_().clamp_(max=len(self.terrain.plans) - 1)
        keeps = torch.full_like(floors, self.terrain.keeping)
        if self.terrain.has_preference:
            preferred, keeps = self.terrain.weighed(self.terrain.log_preference(positions, floors), keeps, steps.dt * 0)
            log_weights += preferred * inside
            keeps = keeps * inside
        velocities = self.motion.speed * draws[:, 2:size]
        return torch.cat([positions, velocities, belief, floors, keeps, positions], 1), log_weights

    def corrected(
        self, prior: tuple[Tensor, Tensor], draws: Tensor, batch: Batch, passes: int, anew: bool, count: int
    ) -> tuple[Tensor, Results]:
        """`count` equally weighted particles of each tag given its readings, from a prior as `predicted` gives."""
        predicted, steps = prior[0], Steps(*batch.steps)
        sample = self._weighed(*prior, steps.lag, batch.heard, batch.missed, 1 + 2 * anew)
        if passes:
            sample = self._refined(sample, predicted, draws, batch, passes, anew)
        states, weights = sample.states, normalised(sample.log_weights)
        ess = effective_share(weights)
        gaps, audible = sample.gaps @ weights.mT, sample.audible @ weights.mT
        chosen = resampled_indices(weights, ndtr(draws[:, :1, :1]), count)
        after = states.gather(2, chosen.expand(-1, states.shape[1], -1))
        if self.method == "enkf" and not anew:
            after = states = self._kalman(predicted, draws, batch)
            weights = torch.full_like(weights, 1 / count)

        shown = states[:, MOTION]
        if self.motion.size == 2:
            shown = torch.cat([shown, self._velocity(shown)], 1)
        mean, covariance = moments(shown, weights)
        centre, width = _median(states[:, POSITION], weights, mean[:, POSITION], covariance)
        if self.method == "kviff":
            jitter = draws[:, 4:6, :count] * (self.jitter * width * (1 - ess).clamp(min=0).sqrt())
            after[:, POSITION] = self._flowed(after, jitter, states[:, POSITION], weights, mean, covariance)
        offset = centre - mean[:, POSITION]
        covariance[:, POSITION, POSITION] += offset * offset.mT
        mean[:, POSITION] = centre
        inside = is_inside(states[:, POSITION], batch.bounds).float() @ weights.mT
        factor = self.likelihood.places(centre, after[:, FLOOR, :1]).noise_factor
        found = (
            mean,
            covariance,
            states[:, POWER] @ weights.mT,
            ess,
            inside,
            torch.ones_like(ess) if factor is None else factor,
            gaps,
            audible,
        )
        return after, Results(*(part.flatten(1) for part in found))

    def _score(self, states: Tensor, lag: Tensor, heard: Tensor, missed: Tensor, iterations: int = 1) -> Score:
        places = self.likelihood.places(states[:, POSITION].lerp(states[:, TRAIL], lag), states[:, FLOOR])
        power = states[:, POWER], states[:, POWER_VARIANCE]
        return self.likelihood.score(places, *unpacked(heard, missed), *power, iterations)

    def _weighed(
        self, states: Tensor, log_weights: Tensor, lag: Tensor, heard: Tensor, missed: Tensor, iterations: int
    ) -> Sample:
        score, states = self._score(states, lag, heard, missed, iterations), states.clone()
        # Readings that no tag can give would otherwise drive the logarithm of its power to overflow.
        states[:, POWER], states[:, POWER_VARIANCE] = score.log_power.nan_to_num().clamp_(-20, 20), score.power_variance
        log_weights = (log_weights + score.log_likelihood).nan_to_num_(-1e30, -1e30, -1e30)
        return Sample(states, log_weights, score.gaps[0], score.audible)

    def _velocity(self, states: Tensor) -> Tensor:
        """How fast the motion's states change under its model, which works in the site's own coordinates."""
        if self.motion.is_linear:
            return torch.zeros_like(states)
        placed = states.mT.double() + self.origin[: self.motion.size]
        return ((self.motion.move(placed, self.motion.period) - placed) / self.motion.period).float().mT

    def _refined(
        self, whole: Sample, predicted: Tensor, draws: Tensor, batch: Batch, passes: int, anew: bool
    ) -> Sample:
        """Where readings are so sharp that few predicted particles carry weight, draw again around those few.

        This is adaptive importance sampling with clipped weights (Koblents and Míguez 2015). A prediction counts as a
        Gaussian, in whose regression the velocity, the power and the trail follow a particle's new position.
        """
        some, count = batch.sharp, predicted.shape[2]
        sample, predicted, draws = Sample(*(part[some] for part in whole)), predicted[some], draws[some]
        steps, heard, missed = Steps(*batch.steps[:, some]), batch.heard[:, some], batch.missed[:, some]
        centre, covariance = moments(predicted, torch.full_like(sample.log_weights, 1 / count))
        whitening = torch.linalg.inv_ex(_root(covariance)).inverse
        regression = covariance[:, :, POSITION] @ whitening.mT @ whitening
        regression[:, POWER.stop : TRAIL.start] = 0.0
        for turn in range(passes):
            again = (effective_share(normalised(sample.log_weights)) < self.elite) & (steps.passes > turn)
            least = sample.log_weights.topk(max(int(self.elite * count), 2), 2).values[..., -1:]
            weights = normalised(sample.log_weights.minimum(least))
            mean, spread = moments(sample.states[:, POSITION], weights)
            white = draws[:, 4:6].roll(turn + 1, 2)
            positions = torch.baddbmm(mean, _root(spread), white, alpha=self.wider)
            states = torch.baddbmm(predicted, regression, positions - predicted[:, POSITION])
            states[:, POSITION] = positions
            states[:, FLOOR] = sample.states[:, FLOOR].gather(
                2, resampled_indices(weights, ndtr(white[:, :1, :1]), count)
            )
            prior = self.terrain.log_preference(positions, states[:, FLOOR]) * steps.exposure / 2
            if anew:
                prior += torch.where(is_inside(positions, batch.bounds), 1.0, self.terrain.outside).log()
            else:
                prior -= (whitening @ (positions - centre[:, POSITION])).square().sum(1, keepdim=True) / 2
            ratio = prior + white.square().sum(1, keepdim=True) / 2
            drawn = self._weighed(states, ratio, steps.lag, heard, missed, 3)
            sample = Sample(*(torch.where(again, new, old) for new, old in zip(drawn, sample, strict=True)))
        sample = sample._replace(log_weights=tempered(sample.log_weights, min(self.elite / 4, 16 / count)))
        return Sample(*(part.index_copy(0, some, refined) for part, refined in zip(whole, sample, strict=True)))

    def _flowed(self, after: Tensor, jitter: Tensor, sample: Tensor, weights: Tensor, *moments: Tensor) -> Tensor:
        """From the resampled positions to ones that stand for the weighted sample with less noise."""
        start, mean = after[:, POSITION], moments[0][:, POSITION]
        spread = moments[1].diagonal(dim1=1, dim2=2)[:, POSITION, None].sqrt() + 1e-20
        white = ((start + jitter - mean) / spread).clamp_(-1e3, 1e3)
        if self.flow_steps:
            white = planar_flow(white, (sample - mean) / spread, weights, self.flow_steps)
        # The first two moments are known exactly. Without this, a tag at rest would wander by their errors.
        white = white - white.mean(2, keepdim=True)
        end = torch.addcmul(mean, white, spread / white.square().mean(2, keepdim=True).sqrt_().clamp_(min=0.9))
        if not any(self.terrain.plans):
            return end
        return torch.where(self.terrain.enters_wall(start, end, after[:, FLOOR]), start, end)

    def _kalman(self, predicted: Tensor, draws: Tensor, batch: Batch) -> Tensor:
        """The ensemble Kalman filter, with the power and the floor in its state. It cannot use silences."""
        states = predicted.clone()
        states[:, POWER].addcmul_(states[:, POWER_VARIANCE].sqrt(), draws[:, 5:6])
        states[:, POWER_VARIANCE] = 0.0
        gaps = self._score(states, Steps(*batch.steps).lag, batch.heard, batch.missed[:, :, :0]).gaps
        heard = unpacked(batch.heard, batch.missed)[0]
        information = self.likelihood.independence * heard.weight * heard.precision.square()
        net = information.sum(0)
        after = enkf(states, (information * gaps).sum(0) * (net > 0) / net.clamp(min=1e-30).sqrt())
        after = torch.where(after.isfinite().all(1, keepdim=True), after, states)
        after[:, FLOOR].round_().clamp_(0, len(self.terrain.plans) - 1)
        after[:, POWER].clamp_(-20, 20)
        after[:, POWER.stop : FLOOR.start], after[:, KEEPS] = states[:, POWER.stop : FLOOR.start], states[:, KEEPS]
        walled = self.terrain.enters_wall(states[:, POSITION], after[:, POSITION], states[:, FLOOR])
        after[:, POSITION] = torch.where(walled, states[:, POSITION], after[:, POSITION])
        return after


def _median(positions: Tensor, weights: Tensor, mean: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
    """The point with the least mean distance to the particles, by Weiszfeld's steps, and their usual distance from it.

    Of a Gaussian cloud that is the mean. Of a cloud with a second, lesser peak it lies in the main one.
    """
    soft = (covariance[:, :1, :1] + covariance[:, 1:2, 1:2]) / 16 + 1e-30
    for _ in range(3):
        closeness = weights * (positions - mean).square_().sum(1, keepdim=True).add_(soft).rsqrt_()
        total = closeness.sum(2, keepdim=True)
        mean = (positions * closeness).sum(2, keepdim=True) / total
    return mean, 1 / total


def _root(covariance: Tensor) -> Tensor:
    """The (K, 2, 2) lower root of the position's block, lifted so that a few particles in a line span the plane."""
    block = covariance[:, POSITION, POSITION].clone()
    diagonal = block.diagonal(dim1=1, dim2=2)
    diagonal += diagonal.sum(1, keepdim=True) * 1e-3 + 1e-16
    return torch.linalg.cholesky_ex(block).L
