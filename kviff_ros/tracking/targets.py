"""Following targets: predict, update, and search when the readings do not fit."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from kviff_ros.filters.gaussian import Gaussian
from kviff_ros.filters.likelihood import Posterior
from kviff_ros.filters.settings import Settings
from kviff_ros.tracking.area import Area
from kviff_ros.tracking.belief import Belief, fetch, moments, prepare_moments
from kviff_ros.tracking.estimate import Target
from kviff_ros.tracking.faults import Faults
from kviff_ros.tracking.frame import Frame
from kviff_ros.tracking.labels import aligned, overlapping
from kviff_ros.tracking.layout import Layout
from kviff_ros.tracking.parameters import Parameters
from kviff_ros.tracking.population import Population
from kviff_ros.tracking.readings import Array
from kviff_ros.tracking.search.arrangements import losses
from kviff_ros.tracking.search.finder import Finder, Prediction
from kviff_ros.tracking.search.rounds import LOST, misfit
from kviff_ros.tracking.signal import Hearing, ResidualMap, prepare_signal

_FAINT = 25.0  # A target is in doubt if the frame's cost rises by less than this without it.
_SHARP = 0.01  # A cloud narrower than this share of the area is placed by its readings, and may leave the area.


class Targets:
    """Runs one update of the population. The other methods than `kviff` run as published, with no recovery."""

    def __init__(
        self, parameters: Parameters, settings: Settings, layout: Layout, faults: Faults, first_id: int
    ) -> None:
        self._parameters, self._layout, self._faults = parameters, layout, faults
        self.population = Population(parameters, settings, first_id)
        self._ensemble, self._form = self.population.ensemble, self.population.form
        self._map = ResidualMap(parameters, self._ensemble.device) if parameters["map.shape"] else None
        self._finder = Finder(parameters)
        self._count, self._kviff = parameters["targets.count"], settings.method == "kviff"
        prepare_signal(self._ensemble.device)
        prepare_moments(self._ensemble.device)

    def tune(self, parameters: Parameters, settings: Settings) -> None:
        self.population.motion.tune(parameters)
        if any(parameters[name] != self._parameters[name] for name in ("sensors.tails", "sensors.dof")):
            self._ensemble.tails = settings.first_tails()
        self._parameters = parameters

    def update(self, frame: Frame, dt: float, area: Area | None) -> Belief:
        assert area is not None  # The sensors of a frame always span one.
        population, motion = self.population, self.population.motion
        paused = dt > max(self._parameters["sensors.timeout"], 20 * motion.period)
        if paused:
            self._faults.report("pause", f"no readings for {dt:.1f} s; looking for the targets again")
        dt = min(dt, motion.horizon(area.diagonal / 3))
        population.predict(dt)
        hearing = Hearing(frame, self._layout, self._parameters, self._map, population.targets[:32, :, :2])
        posterior = self._propose(hearing)
        belief = self._belief(posterior)

        jumped = False
        if len(population.ids) < self._count or self._search_due(hearing, posterior, belief, area, paused):
            posterior, jumped = self._search(hearing, area, dt, posterior, belief.misfit)
            belief = self._belief(posterior)
        if population.ids:
            self._ensemble.accept(posterior)
            if self._tidy(belief.targets, area):
                belief = self._belief(replace(posterior, particles=self._ensemble.particles))
        return replace(belief, searching=True) if paused or jumped else belief

    def _propose(self, hearing: Hearing, near: Gaussian | None = None) -> Posterior:
        def residual(particles: Tensor) -> Tensor:
            targets = self._form.split(particles)
            return hearing.evidence(targets[..., :2], self._form.strengths(targets))

        if self.population.ids:
            posterior, m = self._ensemble.propose(residual, near), hearing.positions.shape[0]
            held = self._form.bounded(posterior.particles)
            return replace(posterior, particles=held, residual=posterior.residual[:m], surprise=posterior.surprise[:m])
        of_nothing = residual(self._ensemble.particles[:1])[0]
        return Posterior(self._ensemble.particles, of_nothing.new_ones(()), of_nothing, of_nothing, 0.0)

    def _search_due(self, hearing: Hearing, posterior: Posterior, belief: Belief, area: Area, paused: bool) -> bool:
        due = self._finder.due(belief.misfit, int((_radii(belief.targets) > _SHARP * area.diagonal).sum())) or paused
        if self._count or due:
            return due and (self._kviff or not self._count)
        mean = self._form.split(posterior.particles).mean(0)
        signals = hearing.decay(mean[:, :2]) * self._form.strengths(mean[None]).T
        without, together = (losses(hearing.residual(signals.sum(0) - less))[0].sum(-1) for less in (signals, 0))
        return bool((without - together < _FAINT).any())

    def _search(
        self, hearing: Hearing, area: Area, dt: float, posterior: Posterior, badness: float
    ) -> tuple[Posterior, bool]:
        """Update again from what a search finds. Also says whether a target had jumped."""
        population, sought = self.population, self._form.sought
        mean, covariance, updated = fetch(*moments(population.targets), self._form.split(posterior.particles).mean(0))
        std, step = np.sqrt(covariance.diagonal(axis1=1, axis2=2)), float(self._form.noise_root(dt)[0, 0])
        prediction = Prediction(population.ids, mean[:, sought], std[:, sought], updated[:, sought], badness, step)
        finding = self._finder.find(hearing, area, prediction)
        jumped = [population.ids[slot] for slot in finding.slots[~finding.tied] if slot >= 0]
        if jumped:
            self._faults.report("target jumped", f"target {jumped[0]} was not where it was predicted; found again")
        changed = len(finding.slots) != len(population.ids) or not finding.tied.all() or finding.strayed.any()
        first = not population.ids
        if changed:
            population.rearrange(finding, area)
        if first and len(population.ids) == 1 and (20 * finding.spread[0, :2] > area.size).any():
            # One vague frame would commit the target to one of several modes. The whole area keeps them all.
            population.scatter(area)
            return self._propose(hearing), False
        second = self._propose(hearing, population.around(finding) if population.ids else None)
        if changed or bool(losses(second.residual)[0].sum() < losses(posterior.residual)[0].sum() - 2):
            return second, bool(jumped)
        return posterior, False

    def _tidy(self, targets: tuple[Target, ...], area: Area) -> bool:
        """Keep vague clouds inside the area and overlapping ones apart. Returns whether there was anything to do."""
        means, radii = np.array([target.position for target in targets]), _radii(targets)
        pairs = overlapping(means, radii) if self._kviff and self._form.exchangeable else []
        if pairs:
            self._ensemble.particles = aligned(self.population.targets, pairs).flatten(1)
        if len(self._form.start):  # Who gives the start need not have thought about an area.
            return bool(pairs)
        at_edge = (np.abs(means - area.centre) + 3 * radii[:, None] > area.size / 2).any(axis=1)
        vague = np.flatnonzero(at_edge & (radii > _SHARP * area.diagonal))
        if len(vague):
            self.population.confine(vague, area)
        return bool(pairs or len(vague))

    def _belief(self, posterior: Posterior) -> Belief:
        targets, motion = self._form.split(posterior.particles), self.population.motion
        states = targets[..., : motion.size]
        shown = torch.cat([states[..., :2], motion.velocity(states), self._form.strengths(targets)[..., None]], 2)
        means, covariances, ess, residual, surprise = fetch(
            *moments(shown), posterior.ess, posterior.residual, posterior.surprise
        )
        found = tuple(
            Target(number, mean[:2], covariance[:2, :2], mean[2:4], covariance[2:4, 2:4], float(mean[4]))
            for number, mean, covariance in zip(self.population.ids, means, covariances, strict=True)
        )
        state: Array = means[:, : motion.size].ravel()
        fit, lost = float(residual @ residual) / len(residual), bool(misfit(residual) >= LOST)
        return Belief(found, state, float(ess), fit, lost, states[..., :2], surprise, float(misfit(residual, 100.0)))


def _radii(targets: tuple[Target, ...]) -> Array:
    return np.sqrt([target.covariance[0, 0] + target.covariance[1, 1] for target in targets])
