"""Backward simulation (Godsill, Doucet and West 2004) for targets that each have a cloud of their own."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from scipy.special import ndtri
from scipy.stats import qmc
from torch import Tensor

from kviff_ros.core.estimate import Estimate
from kviff_ros.core.readings import Array
from kviff_ros.models.floor import Floor
from kviff_ros.models.floor_plan import FloorPlan
from kviff_ros.models.motion import Motion
from kviff_ros.parameters.parameters import Parameters
from kviff_ros.tracking.smoothing.backward_step import backward_step
from kviff_ros.tracking.smoothing.chains import Chains
from kviff_ros.tracking.smoothing.summary import restated, shown_moments

PARTICLES = 128  # A step takes the square of this, and more measure no better.
_BATCH = 32  # targets at once on a CPU, so that their pairs of particles stay in its cache; a GPU takes 32 times that


class IndependentSmoother:
    """All targets that are equally many updates from the end of a block take a step together."""

    def __init__(self, parameters: Parameters, plan: FloorPlan | None, device: torch.device) -> None:
        self._motion, self._plan, self._device = Motion(parameters, device), plan, device
        self._seed, self._batch = parameters.filter.seed, _BATCH if device.type == "cpu" else 32 * _BATCH
        self._even = qmc.Sobol(self._motion.size + 2, scramble=False).random(PARTICLES)

    def kept(self, estimate: Estimate) -> Estimate:
        """Evenly spaced particles, with the mean of all."""
        states = estimate.ensemble[..., : self._motion.size]
        if not len(estimate.table):
            return replace(estimate, ensemble=states.new_empty(PARTICLES, 0, self._motion.size))
        spaced = states[torch.arange(PARTICLES, device=self._device) * len(states) // PARTICLES]
        return replace(estimate, ensemble=spaced + (states.mean(0) - spaced.mean(0)))

    def backward(self, estimates: Sequence[Estimate], count: int) -> list[Estimate]:
        ends = np.cumsum([0, *(len(estimate.table) for estimate in estimates)]).tolist()
        if not ends[count]:
            return list(estimates[:count])
        clouds, chains = torch.cat([estimate.ensemble.transpose(0, 1) for estimate in estimates]), Chains(estimates)
        origins = np.concatenate([np.tile(estimate.origin, (len(estimate.table), 1)) for estimate in estimates])
        origins = np.pad(origins, [(0, 0), (0, self._motion.size - 2)])[:, None]
        floor = None if self._plan is None else Floor(self._plan, self._device)

        def placed(rows: np.ndarray | slice) -> Tensor:
            return clouds[rows] + self._tensor(origins[rows])

        for depth, rows in chains.backwards(self._batch):
            states = placed(rows)
            moved, noise = self._predicted(states, chains.dts[rows], chains.mobility[rows])
            later = placed(chains.successors[rows])
            states = backward_step(states, moved, noise, later, self._draws(depth), floor)
            clouds[rows] = (states - self._tensor(origins[rows])).to(clouds.dtype)

        parts = [shown_moments(placed(slice(at, at + 1024)), self._motion) for at in range(0, ends[count], 1024)]
        means, covariances = (np.concatenate(part) for part in zip(*parts, strict=True))
        return [
            restated(estimate, clouds[rows].transpose(0, 1).clone(), means[rows], covariances[rows])
            for estimate, rows in zip(estimates[:count], map(slice, ends, ends[1:]), strict=False)
        ]

    def _predicted(self, states: Tensor, dts: Array, mobility: Array) -> tuple[Tensor, Tensor]:
        """(K, N, size) states moved on, and the (K, size, size) covariances of the noise that they have yet to get."""
        motion = self._motion
        matrices, roots = map(self._tensor, motion.transitions(dts, mobility))
        for step in range(motion.substeps(float(dts.max()))):
            share = self._tensor((dts / motion.period - step).clip(0, 1)[:, None, None])
            states = states.lerp(motion.move(states, motion.period), share)
        return states @ matrices.mT, roots @ roots.mT

    def _draws(self, depth: int) -> Tensor:
        """(N, size + 2) evenly spread normal draws. All targets share them, so none depends on which others there are."""
        random = np.random.default_rng([self._seed, depth])
        uniform = (random.permutation(self._even) + random.random(self._even.shape[1])) % 1
        draws = ndtri(uniform.clip(1e-4, 1 - 1e-4))
        return self._tensor((draws - draws.mean(axis=0)) / draws.std(axis=0))

    def _tensor(self, values: Array) -> Tensor:
        return torch.as_tensor(values, device=self._device)
