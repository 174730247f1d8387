"""One update of many tags, as a function of tensors that never looks at their values.

An ensemble is (K, s + 2, N): the motion's state, then the mean and the variance of each particle's log power.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from kviff_ros.models.floor import Floor
from kviff_ros.models.motion import Motion
from kviff_ros.tracking.tagged import batch as b
from kviff_ros.tracking.tagged.device.flow import flow
from kviff_ros.tracking.tagged.device.likelihood import TagLikelihood
from kviff_ros.tracking.tagged.device.map_table import look_up
from kviff_ros.tracking.tagged.device.sampling import effective_share, moments, normalised, resampled, tempered

_ALIKE = 0.25  # Half of a new tag's particles expect its log power within this of the calibration's: the same make.
_CROSSING = 1.5  # Minus the log odds that the plan has a wall where a target can pass,
_BLOCKED = 4.0  # and that a place which it calls occupied is one where a target can be.
_ELITE = 0.1  # The share of the particles that a further pass is drawn around.
_ITERATIONS = 3  # of the power's update in such a pass
_WIDER = 1.3  # A further pass draws this much wider than they lie.
_JITTER = 0.25  # standard deviations by which the copies of a particle are set apart


@dataclass(frozen=True, eq=False)
class Update:
    """`power` is the prior's mean and variance of a log power, `grid` the flow's, and `origin` (4,) the state 0."""

    method: str
    flow_steps: int
    motion: Motion
    likelihood: TagLikelihood
    floor: Floor | None
    power: tuple[float, float]
    grid: Tensor
    origin: Tensor

    def __call__(
        self, before: Tensor, draws: Tensor, batch: b.Batch, passes: int, substeps: int
    ) -> tuple[Tensor, Tensor]:
        """The updated ensembles, and a row of results per tag: see `batch`.

        Args:
            draws: (K, DRAWS, N).
            passes, substeps: The most that a tag of the batch needs; the second, of a motion that is not linear.
        """
        tags, s = batch.tags, self.motion.size
        predicted = self._predicted(before, draws, batch, substeps)
        fit = self.likelihood.fit(predicted[:, :2], predicted[:, s:], batch)
        sample, residuals = torch.cat([predicted[:, :s], fit.power], 1), fit.residuals
        log_weights = fit.log_likelihood + self._place_prior(before[:, :2], predicted[:, :2], tags)
        if passes:
            some = batch.sharp
            parts = (part[some] for part in (predicted, sample, log_weights, residuals, draws))
            refined = self._refined(b.evidence(batch, some), batch.bounds, passes, *parts)
            for whole, part in zip((sample, log_weights, residuals), refined, strict=True):
                whole.index_copy_(0, some, part)
        weights = normalised(log_weights)
        ess, misses = effective_share(weights), residuals @ weights.mT
        after = resampled(sample, weights, torch.special.ndtr(draws[:, -1:, :1]))
        if self.method == "enkf":
            after = torch.where(tags[:, b.SCATTERED] > 0, after, self._kalman(predicted, draws, batch))
            sample, weights = after, torch.full_like(weights, 1 / weights.shape[2])
        shown = sample[:, :s] if s == 4 else torch.cat([sample[:, :2], self._velocity(sample[:, :2], s)], 1)
        mean, covariance = moments(shown, weights)
        if self.method == "kviff":
            after[:, :2] = self._flowed(after[:, :2], sample[:, :2], weights, mean[:, :2], covariance, draws, ess)
        power = (sample[:, s : s + 1] * weights).sum(2)
        table, noise = self.likelihood.table, torch.ones_like(power)
        if table is not None and table.noise is not None:
            noise = look_up(table.noise, table.cells(mean[:, :2]))[:, 0]
        return after, torch.cat([mean[..., 0], power, covariance.flatten(1), ess[:, 0], noise, misses[..., 0]], 1)

    def _predicted(self, before: Tensor, draws: Tensor, batch: b.Batch, substeps: int) -> Tensor:
        tags, bounds, s = batch.tags, batch.bounds, self.motion.size
        born, (mean, variance) = tags[:, b.BORN] > 0, self.power
        states = torch.where(born, 0.0, before[:, :s])
        for step in range(substeps):
            share = (tags[:, b.DT] / self.motion.period - step).clamp_(0, 1)
            states = states.addcmul(self._velocity(states, s), share, value=self.motion.period)
        states = batch.transition @ torch.cat([states, draws[:, :s]], 1)
        anywhere = torch.addcmul(tags[:, b.LOW], tags[:, b.SIZE], torch.special.ndtr(draws[:, 4:6]))
        positions = torch.where(tags[:, b.SCATTERED] > 0, anywhere, states[:, :2])
        positions = (2 * positions.clamp(bounds[0], bounds[1]) - positions).clamp_(
            bounds[0], bounds[1]
        )  # As at a mirror.
        unknown = torch.where(draws[:, 6:7] > 0, variance, min(variance, _ALIKE**2))
        power = (
            torch.where(born, mean, before[:, s : s + 1]),
            torch.where(born, unknown, before[:, s + 1 :] + tags[:, b.POWER_DRIFT]),
        )
        return torch.cat([positions, states[:, 2:], *power], 1)

    def _velocity(self, states: Tensor, size: int) -> Tensor:
        """How fast (K, size, N) states change under the motion model, which works in the site's own coordinates."""
        if self.motion.is_linear:
            return torch.zeros_like(states)
        placed = states.mT.double() + self.origin[:size]
        return ((self.motion.move(placed, self.motion.period) - placed) / self.motion.period).float().mT

    def _place_prior(self, start: Tensor | None, end: Tensor, tags: Tensor) -> Tensor:
        """What the floor plan and the places visited say of (K, 2, N) steps, as (K, 1, N) log weights."""
        prior, table = torch.zeros_like(end[:, :1]), self.likelihood.table
        if table is not None and table.log_visits is not None:
            prior.addcmul_(look_up(table.log_visits, table.cells(end)), tags[:, b.EXPOSURE])
        if self.floor is not None:
            blocked = self.floor.blocked(end.mT)
            prior.sub_(blocked[:, None] * tags[:, b.EXPOSURE], alpha=_BLOCKED)
            if start is not None:
                prior.sub_(self._enters(start, end) * tags[:, b.SHORT], alpha=_CROSSING)
        return prior

    def _enters(self, start: Tensor, end: Tensor) -> Tensor:
        assert self.floor is not None
        return (self.floor.crosses(start.mT, end.mT) & ~self.floor.blocked(start.mT))[:, None]

    def _refined(self, batch: b.Evidence, bounds: Tensor, passes: int, *parts: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Where readings are so sharp that few predicted particles carry weight, draw again around those few.

        This is adaptive importance sampling with tempered weights (Koblents and Míguez 2015). The prediction counts
        as a Gaussian, in whose regression the rest of the state follows a particle's new position.
        """
        predicted, sample, log_weights, residuals, draws = parts
        tags = batch.tags
        s, n = self.motion.size, predicted.shape[2]
        centre, covariance = moments(predicted[:, : s + 1], torch.full_like(log_weights, 1 / n))
        whitening = _inverse(_root(covariance))
        regression = covariance[:, :, :2] @ whitening.mT @ whitening
        for turn in range(passes):
            again = (effective_share(normalised(log_weights)) < _ELITE) & (tags[:, b.PASSES] > turn)
            mean, spread = moments(sample[:, :2], tempered(log_weights, _ELITE))
            white = draws[:, 4:6].roll(turn + 1, 2)
            positions = torch.baddbmm(mean, _root(spread), white, alpha=_WIDER).clamp_(bounds[0], bounds[1])
            moved = torch.baddbmm(predicted[:, : s + 1], regression, positions - predicted[:, :2])
            fit = self.likelihood.fit(
                positions, torch.cat([moved[:, s:], predicted[:, s + 1 :]], 1), batch, _ITERATIONS
            )
            prior = (whitening @ (positions - centre[:, :2])).square_().sum(1, keepdim=True) * (
                1 - tags[:, b.SCATTERED]
            )
            ratio = (white.square().sum(1, keepdim=True) - prior) / 2 + self._place_prior(None, positions, tags)
            sample = torch.where(again, torch.cat([positions, moved[:, 2:s], fit.power], 1), sample)
            log_weights = torch.where(again, fit.log_likelihood + ratio, log_weights)
            residuals = torch.where(again, fit.residuals, residuals)
        return sample, tempered(log_weights, _ELITE / 4).log_(), residuals

    def _flowed(self, start: Tensor, sample: Tensor, weights: Tensor, *others: Tensor) -> Tensor:
        """From the resampled positions to ones that stand for the weighted sample with less noise."""
        mean, covariance, draws, ess = others
        spread = covariance.diagonal(dim1=1, dim2=2)[:, :2, None].sqrt() + 1e-20
        white = ((start - mean) / spread).addcmul_(draws[:, 6:8], (1 - ess).clamp(min=0).sqrt_(), value=_JITTER)
        if self.flow_steps:
            white = flow(
                white.clamp_(-1e3, 1e3),
                ((sample - mean) / spread).clamp_(-1e3, 1e3),
                weights,
                self.grid,
                self.flow_steps,
            )
        # The first two moments are known exactly. Without this, a tag at rest would wander by their errors.
        white = white - white.mean(2, keepdim=True)
        end = torch.addcmul(mean, white, spread / white.square().mean(2, keepdim=True).sqrt_().clamp_(min=0.5))
        return end if self.floor is None else torch.where(self._enters(start, end), start, end)

    def _kalman(self, predicted: Tensor, draws: Tensor, batch: b.Batch) -> Tensor:
        """The ensemble Kalman filter, in its deterministic form (Sakov and Oke 2008), with the power in the state."""
        s, n = self.motion.size, predicted.shape[2]
        power = torch.addcmul(predicted[:, s : s + 1], predicted[:, s + 1 :].sqrt(), draws[:, 7:8])
        known = torch.cat([power, torch.zeros_like(power)], 1)
        states = torch.cat([predicted[:, :s], known], 1)
        residuals = self.likelihood.fit(states[:, :2], known, batch).residuals
        centre = residuals.mean(2, keepdim=True)
        centred = residuals - centre
        system = centred @ centred.mT / (n - 1)
        system.diagonal(dim1=1, dim2=2).mul_(1 + 1e-5).add_(1)
        gain = torch.linalg.solve_ex(system, centred @ (states - states.mean(2, keepdim=True)).mT / (n - 1)).result
        after = states - gain.mT @ (centre + centred / 2)
        if self.floor is not None:
            after[:, :2] = torch.where(self._enters(states[:, :2], after[:, :2]), states[:, :2], after[:, :2])
        return after


def _root(covariance: Tensor) -> Tensor:
    """The (K, 2, 2) lower root of the position's block."""
    xx, xy, yy = covariance[:, 0, 0], covariance[:, 1, 0], covariance[:, 1, 1]
    lift = (xx + yy) * 1e-3 + 1e-16  # So that a few particles in a line still span the plane.
    first = (xx + lift).sqrt()
    last = (yy + lift - (xy / first).square()).clamp(min=lift).sqrt()
    return torch.stack([first, torch.zeros_like(xx), xy / first, last], 1).view(-1, 2, 2)


def _inverse(root: Tensor) -> Tensor:
    first, zero, below, last = root.flatten(1).T
    return torch.stack([1 / first, zero, -below / first / last, 1 / last], 1).view(-1, 2, 2)
