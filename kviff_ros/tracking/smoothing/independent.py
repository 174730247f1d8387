"""Smoothing for targets that each have a cloud of their own, as tags do."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from kviff_ros.core.estimate import Estimate
from kviff_ros.core.readings import Array
from kviff_ros.models.floor import Floor
from kviff_ros.models.floor_plan import FloorPlan
from kviff_ros.models.motion import Motion
from kviff_ros.parameters.parameters import Parameters
from kviff_ros.tracking.smoothing import clouds
from kviff_ros.tracking.smoothing.chains import Chains
from kviff_ros.tracking.smoothing.point_mass import PointMassSmoother

PARTICLES = 64  # They carry a cloud's exact moments, and show its shape.
GRID = True
_ROWS = 8192  # at once


class IndependentSmoother:
    """A Rauch-Tung-Striebel pass for all targets at once, and then a pass on a grid for those that move."""

    def __init__(self, parameters: Parameters, plan: FloorPlan | None, origin: Array, device: torch.device) -> None:
        self._motion, self._origin, self._device = Motion(parameters, device), origin, device
        self._floor = None if plan is None else Floor(plan, device, origin)
        self._grid = PointMassSmoother(parameters, plan, origin, device) if self._motion.is_linear else None
        self._offset = self._tensor(np.pad(origin, (0, self._motion.size - 2)))

    def kept(self, estimate: Estimate) -> Estimate:
        """Evenly spaced particles, with the mean and the covariance of all."""
        states = estimate.ensemble[..., : self._motion.size].transpose(0, 1).double()
        if not len(estimate.table):
            return replace(estimate, ensemble=estimate.ensemble.new_empty(PARTICLES, 0, self._motion.size))
        spaced = states[:, torch.arange(PARTICLES, device=self._device) * states.shape[1] // PARTICLES]
        spaced = clouds.reshaped(spaced, states.mean(1, keepdim=True), clouds.covariance(states, states))
        return replace(estimate, ensemble=spaced.transpose(0, 1).to(estimate.ensemble.dtype))

    def backward(self, estimates: Sequence[Estimate], count: int) -> list[Estimate]:
        ends = np.cumsum([0, *(len(estimate.table) for estimate in estimates)]).tolist()
        if not ends[count]:
            return list(estimates[:count])
        states, chains = torch.cat([estimate.ensemble.transpose(0, 1) for estimate in estimates]), Chains(estimates)
        before, filtered = states.clone(), states.mean(1, keepdim=True)
        for levels in chains.groups(np.flatnonzero(chains.lengths > 1), _ROWS):
            for rows, later in zip(levels[-2::-1], levels[:0:-1], strict=True):
                rows = rows[: len(later)]
                placed = (part + self._offset for part in (states[rows], states[later], filtered[later]))
                stepped = self._step(chains.dts[rows], chains.mobility[rows], *placed)
                states[rows] = (stepped - self._offset).to(states.dtype)

        for old, new in zip(before.split(_ROWS), states.split(_ROWS), strict=True):
            new.copy_(clouds.kept_free(old, new, self._floor))
        parts = [clouds.shown_moments(some + self._offset, self._motion) for some in states.split(_ROWS)]
        means, covariances = (np.concatenate(part) for part in zip(*parts, strict=True))
        if self._grid is not None and GRID:
            for rows, centres, spreads, positions in self._grid.refined(estimates, chains, means[:, :2], PARTICLES):
                means[rows, :2], covariances[rows, :2, :2], states[rows, :, :2] = centres, spreads, positions
        return [
            clouds.restated(estimate, states[rows].transpose(0, 1).clone(), means[rows], covariances[rows])
            for estimate, rows in zip(estimates[:count], map(slice, ends, ends[1:]), strict=False)
        ]

    def _step(self, dts: Array, mobility: Array, states: Tensor, later: Tensor, found: Tensor) -> Tensor:
        """(K, N, size) `states`, given the next update's smoothed cloud and the mean that the filter `found` there."""
        moved, noise = self._predicted(states, dts, mobility)
        predicted, ahead = moved.mean(1, keepdim=True), clouds.covariance(moved, moved) + noise
        inverse = torch.linalg.inv_ex(clouds.definite(ahead)).inverse
        distances = ((found - predicted) @ inverse * (found - predicted)).sum(2, keepdim=True)
        gain = clouds.covariance(states, moved) @ inverse * (distances < clouds.jump_limit(states.shape[2]))
        mean = states.mean(1, keepdim=True) + (later.mean(1, keepdim=True) - predicted) @ gain.mT
        change = gain @ (clouds.covariance(later, later) - ahead) @ gain.mT
        return clouds.reshaped(states, mean, clouds.covariance(states, states) + change)

    def _predicted(self, states: Tensor, dts: Array, mobility: Array) -> tuple[Tensor, Tensor]:
        """The states moved on, and the (K, size, size) covariances of the noise that they have yet to get."""
        motion = self._motion
        matrices, roots = map(self._tensor, motion.transitions(dts, mobility))
        for step in range(motion.substeps(float(dts.max()))):
            share = self._tensor((dts / motion.period - step).clip(0, 1)[:, None, None])
            states = states.lerp(motion.move(states, motion.period), share)
        return states @ matrices.mT, roots @ roots.mT

    def _tensor(self, values: Array) -> Tensor:
        return torch.as_tensor(values, device=self._device)
