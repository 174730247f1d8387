"""The targets that are being followed: their ids, and one joint ensemble of their states."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from kviff_ros.core.area import Area
from kviff_ros.core.readings import Array
from kviff_ros.filters.devices.transfer import fetch
from kviff_ros.filters.ensemble import Ensemble
from kviff_ros.filters.model import matrix_root
from kviff_ros.filters.settings import Settings
from kviff_ros.filters.stats.gaussian import Gaussian
from kviff_ros.models.floor import Floor
from kviff_ros.models.floor_plan import FloorPlan
from kviff_ros.models.motion import Motion
from kviff_ros.parameters.parameters import Parameters
from kviff_ros.tracking.summed.search.reacquisition import Finding
from kviff_ros.tracking.summed.state_layout import POSITION, StateLayout
from kviff_ros.tracking.summed.walls import Walls

_WIDER = 5.0  # than what a scan allows, for a target that was found in it: the update is about to use the scan again
_NARROWER = 3.0  # than the search's spread, for the start of an iteration, so that it stays in that mode


class TrackSet:
    """`ids` rise, and the ensemble's state holds the targets in that order. `ids_used` is the next free id."""

    def __init__(self, parameters: Parameters, settings: Settings, first_id: int) -> None:
        self.ensemble = Ensemble(settings)
        self.motion = Motion(parameters, self.ensemble.device)
        self.state_layout = StateLayout(parameters, self.motion, self.ensemble.device)
        self._count = parameters.targets.count
        self._most = parameters.targets.count or parameters.targets.max_count
        self.walls: Walls | None = None
        self._noise: tuple[float, Tensor] | None = None
        start = self.state_layout.start
        self.ids = list(range(first_id, first_id + len(start)))
        self.ids_used = first_id + len(start)
        if len(start):
            self._replace(self._drawn(start, np.tile(self.state_layout.spread(found=False), (len(start), 1))))

    @property
    def targets(self) -> Tensor:
        """The particles as (N, K, size)."""
        return self.state_layout.split(self.ensemble.particles)

    def retune(self, parameters: Parameters) -> None:
        self.motion.tune(parameters)
        self._noise = None

    def set_floor(self, plan: FloorPlan) -> None:
        self.walls = Walls(Floor(plan, self.ensemble.device), self.state_layout, self.ensemble.generator)

    def predict(self, dt: float) -> None:
        if not self.ids:
            return
        step = float(f"{dt:.5g}")  # Steps that are equal but for the rounding of their stamps share one upload.
        if self._noise is None or step != self._noise[0]:
            self._noise = step, self._tensor(self.state_layout.noise_root(step))
        before = self.ensemble.particles
        self.ensemble.predict(self.state_layout.moved(self.targets, dt).flatten(1), self._noise[1], dt)
        if self.walls is not None:
            self.ensemble.particles = self.walls.predicted(before, self.ensemble.particles)

    def state(self) -> dict[str, Any]:
        columns = {"motion": self.motion.size, "all": self.state_layout.size}
        return {"ids": list(self.ids), "ids_used": self.ids_used, "columns": columns, "ensemble": self.ensemble.state()}

    def restore(self, state: dict[str, Any]) -> None:
        """Under other parameters, a velocity or a strength that the state lacks is drawn as for a new target.

        Targets of a number that these parameters rule out are not taken on, and so are searched for.
        """
        ids, layout, stored = state["ids"], self.state_layout, state["columns"]
        self.ids_used = max(self.ids_used, state["ids_used"])
        if not self._count <= len(ids) <= self._most:
            return
        self.ids = list(ids)
        self.ensemble.restore(state["ensemble"])
        if stored == {"motion": self.motion.size, "all": layout.size}:
            return
        old = self.ensemble.particles.unflatten(1, (len(ids), stored["all"]))
        targets = self._drawn(layout.blank(len(ids)), np.tile(layout.spread(found=True), (len(ids), 1)))
        shared = min(stored["motion"], self.motion.size)
        targets[..., :shared] = old[..., :shared]
        if stored["all"] > stored["motion"] and layout.size > self.motion.size:
            targets[..., -1] = old[..., -1]
        self._replace(targets)

    def move_nearest(self, position: Array, covariance: Array) -> None:
        targets, centre = self.targets.clone(), self._tensor(position)
        slot = int((targets[..., POSITION].mean(0) - centre).norm(dim=1).argmin())
        root = matrix_root(
            (covariance + covariance.T) / 2 + self.motion.covariance(self.motion.period)[POSITION, POSITION]
        )
        targets[:, slot, POSITION] = centre + self.ensemble.draws(2) @ self._tensor(root)
        self._replace(targets)

    def confine(self, slots: np.ndarray, area: Area) -> None:
        """Fold the particles of some targets back into the area, as at a mirror."""
        targets, (low, high) = self.targets.clone(), self._tensor(np.stack([area.low, area.high]))
        for slot in slots.tolist():
            positions = targets[:, slot, POSITION]
            positions.copy_((2 * positions.clamp(low, high) - positions).clamp(low, high))
        self.ensemble.particles = targets.flatten(1)

    def rearrange(self, finding: Finding, area: Area) -> None:
        """Take on what a search found: keep the prediction of each target that stayed, and draw the others anew."""
        state_layout, count = self.state_layout, len(finding.slots)
        mean, std = state_layout.blank(count), np.tile(state_layout.spread(found=True), (count, 1))
        mean[:, state_layout.sought] = finding.states[:, : len(state_layout.sought)]
        widest = np.append(area.size / 4, state_layout.spread(found=True)[-1])
        std[:, state_layout.sought] = np.minimum(_WIDER * finding.spread, widest)[:, : len(state_layout.sought)]
        targets = self._drawn(mean, std)
        for index in np.flatnonzero(finding.tied):
            targets[:, index] = self.targets[:, finding.slots[index]]
        new = int((finding.slots < 0).sum())
        self.ids = [self.ids[slot] for slot in finding.slots if slot >= 0] + [self.ids_used + n for n in range(new)]
        self.ids_used += new
        self._replace(targets)

    def scatter(self, area: Area) -> None:
        """Spread the one target evenly over the area."""
        targets, (low, size) = self.targets.clone(), self._tensor(np.stack([area.low, area.size]))
        targets[:, 0, POSITION] = low + size * torch.special.ndtr(self.ensemble.draws(2))
        self._replace(targets)

    def around(self, finding: Finding) -> Gaussian:
        """A small cloud at the finding, from which an update can reach the mode that the search reached."""
        sought = self.state_layout.sought
        centre, spread = fetch(self.targets.mean(0), self.targets.std(0) + 1e-12)
        centre[:, sought], spread[:, sought] = (
            finding.states[:, : len(sought)],
            finding.spread[:, : len(sought)] / _NARROWER,
        )
        return Gaussian(self._tensor(centre.ravel()), self._tensor(np.diag(spread.ravel())))

    def _replace(self, targets: Tensor) -> None:
        moves = np.tile(np.arange(self.state_layout.size) < self.motion.size, targets.shape[1])
        self.ensemble.replace(targets.flatten(1), drifting=self._tensor(moves.astype(float)))

    def _drawn(self, mean: Array, std: Array) -> Tensor:
        """(N, K, size) around (K, size) means."""
        draws = self.ensemble.draws(mean.size) if mean.size else self.ensemble.particles[:, :0]
        return self.state_layout.split(draws) * self._tensor(std) + self._tensor(mean)

    def _tensor(self, values: Array) -> Tensor:
        return torch.as_tensor(values, device=self.ensemble.device)
