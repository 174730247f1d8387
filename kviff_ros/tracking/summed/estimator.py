"""Following targets: predict, update, and search when the readings do not fit."""

from collections import deque
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from kviff_ros.core.area import Area
from kviff_ros.core.estimate import Estimate, TargetTable
from kviff_ros.core.faults import Faults
from kviff_ros.core.readings import Array
from kviff_ros.core.scan import Scan
from kviff_ros.filters.devices.transfer import fetch
from kviff_ros.filters.likelihood import Posterior
from kviff_ros.filters.settings import Settings
from kviff_ros.filters.stats.gaussian import Gaussian, sample_moments
from kviff_ros.models.floor_plan import FloorPlan
from kviff_ros.models.gain_map import GainMap
from kviff_ros.models.scan_likelihood import ScanLikelihood
from kviff_ros.models.sensor_model import SensorModel
from kviff_ros.parameters.parameters import Parameters
from kviff_ros.tracking.estimator import settings_of
from kviff_ros.tracking.summed.labels import aligned, overlapping
from kviff_ros.tracking.summed.search.hypotheses import ANY_SENSOR, LOST, losses, misfit
from kviff_ros.tracking.summed.search.reacquisition import Prediction, Reacquisition
from kviff_ros.tracking.summed.state_layout import POSITION
from kviff_ros.tracking.summed.track_set import TrackSet

_SHARP = 0.01  # A cloud narrower than this share of the area is placed by its readings, and may leave the area.
_EDGE = 3.0  # radii from the area's edge, within which a cloud has particles outside
_PAUSE = 20.0  # periods, at least, of a pause. The motion noise alone covers less.
_RHYTHM, _OFF_RHYTHM = 16, 2.5  # A pause is also this much longer than any of so many recent gaps: two missed beats.
_RHYTHM_KNOWN = 4  # gaps. Before that, a long one may be the rhythm.
_FARTHEST = 1 / 3  # of the area's diagonal. A prediction that wide already covers the area.
_SAMPLE = 32  # particles, which tell a map's noise around the targets well enough
_VAGUE = 0.05  # of the area's side. A first scan that places a target no better may have several modes.
_BETTER = 2.0  # The fall in the loss for which a search's answer replaces the update's: more than chance.


class SummedEstimator:
    """Runs one update of the track set. The other methods than `kviff` run as published, with no recovery."""

    def __init__(
        self, parameters: Parameters, settings: Settings, model: SensorModel, faults: Faults, first_id: int
    ) -> None:
        self._parameters, self._model, self._faults = parameters, model, faults
        self.tracks = TrackSet(parameters, settings, first_id)
        self._ensemble, self._state_layout = self.tracks.ensemble, self.tracks.state_layout
        self._map = GainMap(parameters, self._ensemble.device) if parameters.map.shape else None
        self._reacquisition = Reacquisition(parameters, model)
        self._count, self._kviff = parameters.targets.count, settings.method == "kviff"
        self._gaps: deque[float] = deque(maxlen=_RHYTHM)
        self.keeps_stages = False

    def state(self) -> dict[str, Any]:
        return {"tracks": self.tracks.state(), "search": self._reacquisition.state(), "gaps": list(self._gaps)}

    def restore(self, state: dict[str, Any]) -> None:
        self.tracks.restore(state["tracks"])
        self._reacquisition.restore(state["search"])
        self._gaps = deque(state["gaps"], maxlen=_RHYTHM)

    @property
    def next_id(self) -> int:
        # Targets that come and go get fresh ids after a restart too: one output may hold both runs.
        return 0 if self._count else self.tracks.ids_used

    def move_nearest(self, position: Array, covariance: Array) -> bool:
        if self.tracks.ids:
            self.tracks.move_nearest(position, covariance)
        return bool(self.tracks.ids)

    def set_floor(self, plan: FloorPlan) -> None:
        self.tracks.set_floor(plan)

    def retune(self, parameters: Parameters) -> None:
        self.tracks.retune(parameters)
        if any(parameters[name] != self._parameters[name] for name in ("sensors.tails", "sensors.dof")):
            self._ensemble.tails = settings_of(parameters).first_tails()
        self._parameters = parameters

    def update(self, scan: Scan, dt: float, area: Area | None) -> Estimate:
        assert area is not None  # The sensors of a scan always span one.
        tracks, motion = self.tracks, self.tracks.motion
        paused = self._is_pause(dt)
        if paused:
            self._faults.report("pause", f"no readings for {dt:.1f} s; looking for the targets again")
        dt = min(dt, motion.horizon(_FARTHEST * area.diagonal))
        tracks.predict(dt)
        likelihood = ScanLikelihood(self._model, scan, self._map, tracks.targets[:_SAMPLE, :, POSITION])
        posterior = self._propose(likelihood)
        estimate, badness = self._estimate(scan, posterior)

        jumped = False
        unplaced = len(tracks.ids) < self._count
        if unplaced or self._reacquisition.due(scan, likelihood, estimate.table, badness, area, paused):
            posterior, jumped = self._search(likelihood, area, dt, posterior)
            estimate, badness = self._estimate(scan, posterior)
        predicted = self._ensemble.particles
        if tracks.ids:
            self._ensemble.accept(posterior)
            if self._tidy(estimate.table, area):
                estimate, _ = self._estimate(scan, replace(posterior, particles=self._ensemble.particles))
        if self.keeps_stages:
            stages = {"predicted": predicted} | ({"kalman": posterior.kalman()} if posterior.kalman else {})
            estimate.stages.update({name: self._state_layout.split(one)[..., POSITION] for name, one in stages.items()})
        return replace(estimate, searching=True) if paused or jumped else estimate

    def _is_pause(self, dt: float) -> bool:
        """A long silence is none if it is the transmitter's own rhythm."""
        long = dt > max(self._parameters.sensors.timeout, _PAUSE * self.tracks.motion.period)
        paused = long and len(self._gaps) >= _RHYTHM_KNOWN and dt > _OFF_RHYTHM * max(self._gaps)
        self._gaps.append(float(dt))
        return paused

    def _propose(self, likelihood: ScanLikelihood, near: Gaussian | None = None) -> Posterior:
        def residual(particles: Tensor) -> Tensor:
            targets = self._state_layout.split(particles)
            return likelihood.evidence(targets, self._state_layout.strengths(targets))

        if self.tracks.ids:
            walls, m = self.tracks.walls, len(likelihood.positions)
            posterior = self._ensemble.propose(residual, near, walls.corrected if walls else None)
            held = self._state_layout.bounded(posterior.particles)
            if held is posterior.particles and posterior.residual.shape[0] == m:
                return posterior
            return replace(posterior, particles=held, residual=posterior.residual[:m], surprise=posterior.surprise[:m])
        of_nothing = residual(self._ensemble.particles[:1])[0]
        return Posterior(self._ensemble.particles, of_nothing.new_ones(1), of_nothing, of_nothing, 0.0)

    def _search(
        self, likelihood: ScanLikelihood, area: Area, dt: float, posterior: Posterior
    ) -> tuple[Posterior, bool]:
        """Update again from what a search finds. Also says whether a target had jumped."""
        tracks, sought = self.tracks, self._state_layout.sought
        mean, covariance, updated = fetch(
            *sample_moments(tracks.targets), self._state_layout.split(posterior.particles).mean(0)
        )
        std, step = np.sqrt(covariance.diagonal(axis1=1, axis2=2)), float(self._state_layout.noise_root(dt)[0, 0])
        prediction = Prediction(tracks.ids, mean[:, sought], std[:, sought], updated[:, sought], step)
        finding = self._reacquisition.find(likelihood, area, prediction)
        jumped = [tracks.ids[slot] for slot in finding.slots[~finding.tied] if slot >= 0]
        if jumped:
            self._faults.report("target jumped", f"target {jumped[0]} was not where it was predicted; found again")
        changed = len(finding.slots) != len(tracks.ids) or not finding.tied.all()
        first = not tracks.ids
        if changed:
            tracks.rearrange(finding, area)
        if first and len(tracks.ids) == 1 and (finding.spread[0, POSITION] > _VAGUE * area.size).any():
            # One vague scan would commit the target to one of several modes. The whole area keeps them all.
            tracks.scatter(area)
            return self._propose(likelihood), False
        second = self._propose(likelihood, tracks.around(finding) if tracks.ids else None)
        if changed or bool(losses(second.residual)[0].sum() < losses(posterior.residual)[0].sum() - _BETTER):
            return second, bool(jumped)
        return posterior, False

    def _tidy(self, targets: TargetTable, area: Area) -> bool:
        """Keep vague clouds inside the area and overlapping ones apart. Returns whether there was anything to do."""
        means, radii = targets.positions, _radii(targets)
        pairs = overlapping(means, radii) if self._kviff and self._state_layout.exchangeable else []
        if pairs:
            self._ensemble.particles = aligned(self.tracks.targets, pairs).flatten(1)
        if len(self._state_layout.start):  # Who gives the start need not have thought about an area.
            return bool(pairs)
        at_edge = (np.abs(means - area.centre) + _EDGE * radii[:, None] > area.size / 2).any(axis=1)
        vague = np.flatnonzero(at_edge & (radii > _SHARP * area.diagonal))
        if len(vague):
            self.tracks.confine(vague, area)
        return bool(pairs or len(vague))

    def _estimate(self, scan: Scan, posterior: Posterior) -> tuple[Estimate, float]:
        """Also gives how far the residuals are from noise, with hardly any allowance for faulty sensors."""
        targets, motion = self._state_layout.split(posterior.particles), self.tracks.motion
        states = targets[..., : motion.size]
        strengths = self._state_layout.strengths(targets).expand(targets.shape[:2])
        shown = torch.cat([states[..., POSITION], motion.velocity(states), strengths[..., None]], 2)
        means, covariances, ess, residual, surprise = fetch(
            *sample_moments(shown), posterior.ess, posterior.residual, posterior.surprise
        )
        table = TargetTable.of(self.tracks.ids, means, covariances, scan.time)
        state: Array = means[:, : motion.size].ravel()
        fit, lost = float(residual @ residual) / len(residual), bool(misfit(residual) >= LOST)
        badness = float(misfit(residual, ANY_SENSOR))
        return Estimate(scan.time, table, state, ess.item(), fit, lost, states, surprise), badness


def _radii(targets: TargetTable) -> Array:
    return np.sqrt(targets.covariances.trace(axis1=1, axis2=2))
