"""Following targets: predict, update, and search when the readings do not fit."""

import numpy as np
import torch
from torch import Tensor

from kviff_ros.filters.ensemble import Ensemble
from kviff_ros.filters.gaussian import Gaussian
from kviff_ros.filters.likelihood import Posterior
from kviff_ros.filters.model import matrix_root
from kviff_ros.filters.settings import Settings
from kviff_ros.tracking.area import Area
from kviff_ros.tracking.belief import Belief, fetch, moments
from kviff_ros.tracking.estimate import Target
from kviff_ros.tracking.faults import Faults
from kviff_ros.tracking.form import Form
from kviff_ros.tracking.frame import Frame
from kviff_ros.tracking.labels import aligned
from kviff_ros.tracking.layout import Layout
from kviff_ros.tracking.motion import Motion
from kviff_ros.tracking.parameters import Parameters
from kviff_ros.tracking.readings import Array
from kviff_ros.tracking.search.arrangements import losses
from kviff_ros.tracking.search.finder import LOST, Finder, Finding
from kviff_ros.tracking.search.rounds import misfit
from kviff_ros.tracking.signal import Hearing, ResidualMap, prepare_signal

_FAINT = 25.0  # A target is in doubt if the frame's cost rises by less than this without it.


class Targets:
    """One joint ensemble of all targets, in order of id."""

    def __init__(self, parameters: Parameters, settings: Settings, layout: Layout, faults: Faults, first_id: int):
        self._parameters, self._layout, self._faults = parameters, layout, faults
        self._ensemble = Ensemble(settings)
        device = self._ensemble.device
        prepare_signal(device)
        self._motion = Motion(parameters, device)
        self._form = Form(parameters, self._motion, device)
        self._map = ResidualMap(parameters, device) if parameters["map.shape"] else None
        self._finder = Finder(parameters)
        self._kviff = settings.method == "kviff"  # The other methods run as published: they get no recovery.
        start = self._form.start
        self._ids = list(range(first_id, first_id + len(start)))
        self.ids_used = first_id + len(start)
        if len(start):
            self._ensemble.replace(self._drawn(start, np.tile(self._form.spread(), (len(start), 1))).flatten(1))

    def tune(self, parameters: Parameters, settings: Settings) -> None:
        self._motion.tune(parameters)
        if any(parameters[name] != self._parameters[name] for name in ("sensors.tails", "sensors.dof")):
            self._ensemble.tails = settings.first_tails()
        self._parameters = parameters

    def move(self, position: Array, covariance: Array) -> bool:
        if not self._ids:
            self._faults.report("bad pose", "there is no target to move yet; ignored")
            return False
        targets = self._targets().clone()
        slot = int((targets[..., :2].mean(0) - self._tensor(position)).norm(dim=1).argmin())
        root = matrix_root((covariance + covariance.T) / 2 + self._motion.covariance(self._motion.period)[:2, :2])
        targets[:, slot, :2] = self._tensor(position) + self._ensemble.draws(2) @ self._tensor(root)
        self._ensemble.replace(targets.flatten(1))
        return True

    def update(self, frame: Frame, dt: float, area: Area | None) -> Belief:
        assert area is not None  # The sensors of a frame always span one.
        paused = dt > max(self._parameters["sensors.timeout"], 20 * self._motion.period)
        if paused:
            self._faults.report("pause", f"no readings for {dt:.1f} s; looking for the targets again")
        dt = min(dt, self._motion.horizon(area.diagonal / 3))
        self._predict(dt, area)
        hearing = Hearing(frame, self._layout, self._parameters, self._map, self._targets()[:32, :, :2])
        posterior = self._propose(hearing)

        badness, faintest, *clouds = self._review(hearing, posterior)
        unplaced = len(self._ids) < self._parameters["targets.count"]
        may_search = self._kviff or not self._parameters["targets.count"]
        searching = paused or bool(badness >= LOST)
        if unplaced or (may_search and (self._finder.due(float(badness), bool(faintest < _FAINT)) or paused)):
            posterior, found = self._search(hearing, area, dt, posterior, rounds=3 if unplaced or searching else 1)
            badness, _, *clouds = self._review(hearing, posterior)
            searching = paused or found or bool(badness >= LOST)
        if self._ids:
            self._ensemble.accept(posterior)
        if self._kviff and self._form.exchangeable:
            self._ensemble.particles = aligned(self._targets(), *clouds).flatten(1)
        return self._belief(posterior, searching)

    def _predict(self, dt: float, area: Area) -> None:
        if not self._ids:
            return
        targets, size, root = self._targets(), self._motion.size, self._form.noise_root(dt)
        moved = torch.cat([self._motion.move(targets[..., :size], dt), targets[..., size:]], 2)
        self._ensemble.predict(moved.flatten(1), self._tensor(root), dt)
        if not len(self._form.start):
            # A cloud must not seep out of the area, yet readings may lead a target out: the wall gives way to it.
            positions, reach = self._targets()[..., :2], 4 * np.linalg.norm(root[:, :2], axis=0)
            low, high, reach = self._tensor(np.stack([area.low, area.high, reach]))
            middle = moved[..., :2].mean(0)
            low, high = torch.minimum(low, middle - reach), torch.maximum(high, middle + reach)
            positions.copy_((2 * positions.clamp(low, high) - positions).clamp(low, high))

    def _residual(self, hearing: Hearing, particles: Tensor) -> Tensor:
        targets = self._form.split(particles)
        return hearing.residual(hearing.total(targets[..., :2], self._form.strengths(targets)))

    def _propose(self, hearing: Hearing, near: Gaussian | None = None) -> Posterior:
        if self._ids:
            return self._ensemble.propose(lambda particles: self._residual(hearing, particles), near)
        residual = self._residual(hearing, self._ensemble.particles[:1])[0]
        return Posterior(self._ensemble.particles, residual.new_ones(()), residual, residual, residual.new_zeros(()))

    def _review(self, hearing: Hearing, posterior: Posterior) -> list[Array]:
        """The misfit, what the faintest target adds to the fit, and each cloud's (K, 2) centre and (K,) radius."""
        targets = self._form.split(posterior.particles)
        variance, mean = torch.var_mean(targets, 0) if self._ids else (targets[0], targets[0])
        faintest = posterior.ess + _FAINT
        if self._ids and not self._parameters["targets.count"]:
            signals = hearing.decay(mean[:, :2]) * self._form.strengths(mean[None]).T
            without, together = (losses(hearing.residual(signals.sum(0) - less))[0].sum(-1) for less in (signals, 0))
            faintest = without.min() - together
        return fetch(misfit(posterior.residual), faintest, mean[:, :2], variance[:, :2].sum(1).sqrt() + 1e-12)

    def _search(
        self, hearing: Hearing, area: Area, dt: float, posterior: Posterior, rounds: int
    ) -> tuple[Posterior, bool]:
        """Update again from what a search finds. Also says whether a target was somewhere else than predicted."""
        predicted, sought = self._targets(), self._form.sought
        mean, covariance, now = fetch(*moments(predicted), self._form.split(posterior.particles).mean(0))
        std, step = np.sqrt(covariance.diagonal(axis1=1, axis2=2)), float(self._form.noise_root(dt)[0, 0])
        finding = self._finder.find(
            hearing, area, self._ids, mean[:, sought], std[:, sought], now[:, sought], step, rounds
        )
        changed = len(finding.slots) != len(self._ids) or not finding.tied.all()
        jumped = [self._ids[slot] for slot in finding.slots[~finding.tied] if slot >= 0]
        if jumped:
            self._faults.report("target jumped", f"target {jumped[0]} was not where it was predicted; found again")
        if changed:
            self._rearrange(finding, area)
        if not self._ids:
            return self._propose(hearing), False

        centre, spread = fetch(self._targets().mean(0), self._targets().std(0) + 1e-12)
        centre[:, sought], spread[:, sought] = finding.states[:, : len(sought)], finding.spread[:, : len(sought)] / 3
        second = self._propose(hearing, Gaussian(self._tensor(centre.ravel()), self._tensor(np.diag(spread.ravel()))))
        if changed or bool(losses(second.residual)[0].sum() < losses(posterior.residual)[0].sum() - 2):
            return second, bool(jumped)
        return posterior, False

    def _rearrange(self, finding: Finding, area: Area) -> None:
        """Keep the prediction of each target that stayed, and draw a new one for each that jumped or came."""
        sought, count = self._form.sought, len(finding.slots)
        targets = self._targets()[:, :0]
        if count:
            mean, std = np.zeros((count, self._form.size)), np.tile(self._form.spread(area), (count, 1))
            mean[:, sought] = finding.states[:, : len(sought)]
            # Far wider than what this frame allows, because the update is about to use the frame again.
            widest = np.append(area.size / 4, self._parameters["targets.strength_std"])
            std[:, sought] = np.minimum(5 * finding.spread, widest)[:, : len(sought)]
            targets = self._drawn(mean, std)
        for index in np.flatnonzero(finding.tied):
            targets[:, index] = self._targets()[:, finding.slots[index]]
        new = int((finding.slots < 0).sum())
        self._ids = [self._ids[slot] for slot in finding.slots if slot >= 0] + [self.ids_used + n for n in range(new)]
        self.ids_used += new
        self._ensemble.replace(targets.flatten(1))

    def _belief(self, posterior: Posterior, searching: bool) -> Belief:
        targets = self._targets()
        shown = torch.cat([targets[..., :2], self._motion.velocity(targets[..., : self._motion.size])], 2)
        means, covariances, strengths, state, ess, residual, surprise = fetch(
            *moments(shown),
            self._form.strengths(targets).mean(0),
            targets[..., : self._motion.size].mean(0),
            posterior.ess,
            posterior.residual,
            posterior.surprise,
        )
        found = tuple(
            Target(number, mean[:2], covariance[:2, :2], mean[2:], covariance[2:, 2:], float(strength))
            for number, mean, covariance, strength in zip(self._ids, means, covariances, strengths, strict=True)
        )
        fit = float(np.square(residual).mean())
        return Belief(found, state.ravel(), float(ess), fit, searching, targets[..., :2], surprise)

    def _targets(self) -> Tensor:
        return self._form.split(self._ensemble.particles)

    def _drawn(self, mean: Array, std: Array) -> Tensor:
        """(N, K, size) around (K, size) means."""
        return self._form.split(self._ensemble.draws(mean.size)) * self._tensor(std) + self._tensor(mean)

    def _tensor(self, values: Array) -> Tensor:
        return torch.as_tensor(values, device=self._ensemble.device)
