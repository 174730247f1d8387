"""Smoothing for targets that each have a cloud of their own, as tags do."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from kviff_ros.core.estimate import Estimate
from kviff_ros.core.readings import Array
from kviff_ros.filters.devices.transfer import fetch
from kviff_ros.filters.rts import Transition, has_jumped, rts_correction
from kviff_ros.filters.stats.gaussian import sample_moments
from kviff_ros.models.floor import Floor
from kviff_ros.models.motion import Motion
from kviff_ros.models.site import Site
from kviff_ros.parameters.parameters import Parameters
from kviff_ros.tracking.smoothing import clouds
from kviff_ros.tracking.smoothing.chains import Chains
from kviff_ros.tracking.smoothing.point_mass import PointMassSmoother
from kviff_ros.tracking.summed.state_layout import POSITION

PARTICLES = 64  # They carry a cloud's exact moments, and show its shape.
_CLIMBING = 0.003  # The chance of a change of floor between two updates of a moving tag.
_UNSEEN = 1e-4  # The share of a floor on which no particle is.
_ROWS = 1024  # at once


class IndependentSmoother:
    """A Rauch-Tung-Striebel pass for all targets at once, and then a pass on a grid for those that move."""

    def __init__(self, parameters: Parameters, site: Site, origin: Array, device: torch.device) -> None:
        self._motion, self._origin, self._device = Motion(parameters, device), origin, device
        self._plans = [Floor.of(plan, device, origin) for plan in site.plans]
        self._grid = PointMassSmoother(parameters, site, origin, device)
        self._offset = self._tensor(np.pad(origin, (0, self._motion.size - 2)))
        self._effort = PARTICLES  # The particles that the filter spends on a target, which are fewer in a crowd.

    def kept(self, estimate: Estimate) -> Estimate:
        """Evenly spaced particles, with the mean and the covariance of all."""
        if not len(estimate.table):
            return replace(estimate, ensemble=estimate.ensemble.new_empty(PARTICLES, 0, self._motion.size))
        states = estimate.ensemble[..., : self._motion.size].double()
        self._effort = len(states)
        chosen = torch.arange(PARTICLES, device=self._device) * len(states) // PARTICLES
        spaced = clouds.reshaped(states[chosen], *fetch(*sample_moments(states)))
        floors = None if estimate.floors is None else estimate.floors[chosen]
        return replace(estimate, ensemble=spaced.to(estimate.ensemble.dtype), floors=floors, stages={})

    def backward(self, estimates: Sequence[Estimate], count: int) -> list[Estimate]:
        ends = np.cumsum([0, *(len(estimate.table) for estimate in estimates)]).tolist()
        if not ends[count]:
            return list(estimates[:count])
        states = torch.cat([estimate.ensemble for estimate in estimates], 1)
        chains = Chains(estimates)
        track, spreads = self._rauch_tung_striebel(states, chains)
        floors = self._floors(estimates, chains)
        likeliest, moments = np.median(floors, axis=0).astype(np.intp), []
        for some in _stretches(ends[count]):
            after = clouds.reshaped(states[:, some].double(), track[some], spreads[some])
            for number, plan in enumerate(self._plans):
                on_it = self._tensor(likeliest[some, None] == number)
                after = torch.where(on_it, clouds.kept_free(states[:, some], after, plan), after)
            moments.append(clouds.shown_moments(after + self._offset, self._motion))
            states[:, some] = after.to(states.dtype)
        means, covariances = (np.concatenate(part) for part in zip(*moments, strict=True))
        for refined in self._grid.refined(estimates, chains, track[:, POSITION], likeliest, self._effort, PARTICLES):
            due = np.flatnonzero(refined.rows < ends[count])
            rows = refined.rows[due]
            means[rows, POSITION] = refined.means[due] + self._origin
            spread = covariances[:, POSITION, POSITION]
            spread[rows] += chains.mobility[rows, None, None] * (refined.covariances[due] - spread[rows])
            states[:, rows, POSITION] = refined.positions[due].transpose(0, 1).to(states.dtype)
        smoothed = []
        for estimate, own in zip(estimates[:count], map(slice, ends, ends[1:]), strict=False):
            estimate = clouds.restated(estimate, states[:, own].clone(), means[own], covariances[own])
            if estimate.floors is not None:
                estimate = replace(estimate, floors=self._tensor(floors[:, own]))
            smoothed.append(estimate)
        return smoothed

    def _floors(self, estimates: Sequence[Estimate], chains: Chains) -> np.ndarray:
        """(N, R) floors of particles, by the backward pass of a Markov chain over the filter's shares of the floors."""
        count = len(self._plans)
        if count == 1:
            return np.zeros((1, len(chains.dts)), np.intp)
        drawn = torch.cat([estimate.floors for estimate in estimates if estimate.floors is not None], 1).cpu().numpy()
        shares = (drawn[..., None] == np.arange(count)).mean(axis=0) + _UNSEEN
        for levels in chains.groups(np.flatnonzero(chains.lengths > 1), len(shares)):
            for rows, later in zip(levels[-2::-1], levels[:0:-1], strict=True):
                rows = rows[: len(later)]
                change = _CLIMBING * chains.mobility[rows, None] + 1e-9
                ratio = shares[later] / (shares[rows] + change)
                shares[rows] *= ratio + change * ratio.sum(axis=1, keepdims=True)
                shares[rows] /= shares[rows].sum(axis=1, keepdims=True)
        marks = (np.arange(PARTICLES)[:, None, None] + 0.5) / PARTICLES
        return (marks > shares.cumsum(axis=1)[:, :-1]).sum(axis=2)

    def _rauch_tung_striebel(self, states: Tensor, chains: Chains) -> tuple[Array, Array]:
        """The (R, size) smoothed means and (R, size, size) covariances, from the filter's (N, R, size) clouds."""
        parts = []
        for some in _stretches(states.shape[1]):
            placed = states[:, some] + self._offset
            moved, noise = self._predicted(placed, chains.dts[some], chains.mobility[some])
            parts.append([*fetch(*sample_moments(torch.cat([placed - self._offset, moved - self._offset], 2))), noise])
        means, joint, noise = (np.concatenate(part) for part in zip(*parts, strict=True))
        now, then = slice(self._motion.size), slice(self._motion.size, None)
        mean, filtered = means[:, now], joint[:, now, now]
        predicted, ahead = means[:, then], joint[:, then, then] + noise
        cross = joint[:, now, then] * ~has_jumped(mean[chains.successors] - predicted, ahead)[:, None, None]
        narrowed = filtered.copy()
        for levels in chains.groups(np.flatnonzero(chains.lengths > 1), len(mean)):
            for rows, later in zip(levels[-2::-1], levels[:0:-1], strict=True):
                rows = rows[: len(later)]
                transition = Transition(cross[rows], predicted[rows], ahead[rows])
                shift, narrowing = rts_correction(transition, mean[later], narrowed[later])
                mean[rows] += shift
                narrowed[rows] += narrowing
        # A resting tag repeats the errors of its place, so later readings may move its ellipse but do not narrow it.
        return mean, filtered + chains.mobility[:, None, None] * (narrowed - filtered)

    def _predicted(self, states: Tensor, dts: Array, mobility: Array) -> tuple[Tensor, Array]:
        """(N, K, size) states moved on, and the (K, size, size) covariances of the noise that they have yet to get."""
        motion = self._motion
        matrices, roots = motion.transitions(dts, mobility)
        for step in range(motion.substeps(float(dts.max()))):
            share = self._tensor((dts / motion.period - step).clip(0, 1)[:, None])
            states = states.lerp(motion.move(states, motion.period), share)
        return torch.einsum("kij,nkj->nki", self._tensor(matrices), states), roots @ roots.swapaxes(1, 2)

    def _tensor(self, values: np.ndarray) -> Tensor:
        return torch.as_tensor(values, device=self._device)


def _stretches(count: int) -> list[slice]:
    return [slice(start, min(start + _ROWS, count)) for start in range(0, count, _ROWS)]
