"""Following tags: from a scan to a batch, and from its results to an estimate."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch

from kviff_ros.core.area import Area
from kviff_ros.core.errors import InputError
from kviff_ros.core.estimate import Estimate, Evidence, TargetTable
from kviff_ros.core.faults import Faults
from kviff_ros.core.readings import Array, Index
from kviff_ros.core.scan import Scan
from kviff_ros.filters.settings import Settings
from kviff_ros.models.floor import Floor
from kviff_ros.models.floor_plan import FloorPlan
from kviff_ros.models.motion import Motion
from kviff_ros.models.sensor_model import SensorModel
from kviff_ros.parameters.parameters import Parameters
from kviff_ros.tracking.tagged.batch import Results
from kviff_ros.tracking.tagged.builder import BatchBuilder
from kviff_ros.tracking.tagged.ensembles import Ensembles
from kviff_ros.tracking.tagged.power import Power, rescaled
from kviff_ros.tracking.tagged.terrain import Terrain
from kviff_ros.tracking.tagged.track_table import TrackTable
from kviff_ros.tracking.tagged.update import BELIEF, EXTRA_ROWS, FLOOR, KEEPS, POSITION, TRAIL, Update

UNKNOWN_POWER = 2.0  # The spread of a tag's log power, where `targets.strength_std` gives none: 8.7 dB.
_FLOW_SHARE = 8  # The flow starts close to its goal here: a step for so many of `filter.flow_steps`. More gain nothing.
_STEADY = 0.8  # The share of its last `inside` that a resting tag keeps.
_HOLD = 0.8  # Standard deviations. Less lets a resting tag creep, and more costs accuracy.


class TagEstimator:
    """`named` is false for a single target without a tag, which has id 0 and never times out."""

    keeps_stages = False

    def __init__(
        self,
        parameters: Parameters,
        settings: Settings,
        model: SensorModel,
        faults: Faults,
        first_id: int,
        named: bool,
    ) -> None:
        if settings.method == "kviff_paper":
            raise InputError("filter.method kviff_paper is for summed targets; tags take kviff, pf or enkf")
        self._parameters, self._settings, self._model, self._named = parameters, settings, model, named
        self._device = settings.torch_device()
        self._motion = Motion(parameters, self._device)
        if not named and len(parameters.targets.initial_state) not in (0, 2, self._motion.size):
            raise InputError("targets.initial_state needs x, y for the one target, or its whole state")
        timeout, again = (parameters.targets.timeout, parameters.sensors.window + 1e-9) if named else (np.inf, 0.0)
        self._table = TrackTable(timeout, again, first_id if named else 0, faults)
        self._ensembles = Ensembles(settings.particles, self._motion.size + EXTRA_ROWS, settings.seed, self._device)
        self._builder = BatchBuilder(parameters, model, self._motion, faults)
        self._plans = model.site.plans
        self._origin: Array | None = None  # Positions are single precision, so they count from the site's centre.
        self._update: Update | None = None

    @property
    def next_id(self) -> int:
        return self._table.next_id if self._named else 0

    def update(self, scan: Scan, dt: float, area: Area | None) -> Estimate:
        assert area is not None  # The sensors of a scan always span one.
        if scan.owners is None:
            scan = replace(scan, owners=np.zeros(len(scan.rows), np.intp), tags=("",), times=np.array([scan.time]))
        assert scan.times is not None
        if self._origin is None:
            self._origin = area.centre
            self._start_as_given(scan.time)
        origin, turn = self._origin, self._table.turn(scan.tags, scan.times)
        entries, gone = turn.entries, self._table.take_gone()
        self._ensembles.reserve(self._table.slots, self._table.followed)
        if not len(entries):
            table = TargetTable.of([], np.empty((0, 5)), np.empty((0, 4, 4)), scan.time, [])
            nobody = torch.empty(self._ensembles.size, 0, self._motion.size)
            return Estimate(scan.time, table, np.empty(0), 0.0, 0.0, False, nobody, np.zeros(len(scan.rows)), gone=gone)

        built = self._builder.build(scan, turn, area, origin, self._ensembles.size)
        update = self._update or self._prepared(origin)
        shown, results = self._ensembles.advance(update, built.batch, built.anew, self.keeps_stages)
        residuals, novelty = self._builder.review(built, results, origin, len(scan.rows))
        heard, sources = built.readings >= 0, np.zeros((len(scan.rows), 2))
        sources[built.readings[heard]] = results.mean[built.pairs.owners[heard], :2] + origin
        order = np.argsort(entries["id"])
        calm = built.innovations.calm * ~built.anew
        means, covariances = self._held(results, origin, entries["slot"], calm)
        inside = self._steadied(results.inside[:, 0].clip(0, 1), entries["slot"], calm)
        entries, names = entries[order], entries["name"][order].tolist() if self._named else None
        table = TargetTable.of(entries["id"], means[order], covariances[order], entries["last"], names)
        return Estimate(
            scan.time,
            replace(table, inside=inside[order]),
            means[order, : self._motion.size].ravel(),
            min(float(results.ess.mean()), 1.0),
            float(np.square(residuals).mean()),
            bool(2 * self._builder.lost(entries["slot"]).sum() > len(entries)),
            shown.states.permute(2, 0, 1),
            residuals,
            origin=origin,
            novelty=novelty,
            sources=sources,
            evidence=Evidence(*(part[:, order] for part in built.evidence)),
            gone=gone,
            mobility=built.innovations.mobility[order],
            floors=shown.floors[:, 0].T if len(self._plans) > 1 else None,
            stages={"predicted": shown.predicted.permute(2, 0, 1)} if self.keeps_stages else {},
        )

    def retune(self, parameters: Parameters) -> None:
        self._motion.tune(parameters)
        self._parameters, self._update = parameters, None

    def set_floor(self, plan: FloorPlan) -> None:
        self._plans, self._update = (plan, *self._plans[1:]), None

    def move_nearest(self, position: Array, covariance: Array) -> bool:
        slots = self._table.entries["slot"]
        if self._origin is None or not len(slots := slots[slots > 0]):
            return False
        slot = slots[np.linalg.norm(self._builder.tracks["shown"][slots] - position, axis=1).argmin()]
        covariance = (covariance + covariance.T) / 2 + self._motion.covariance(self._motion.period)[:2, :2]
        self._place(int(slot), position, covariance)
        return True

    def state(self) -> dict[str, Any]:
        if self._origin is None:
            return {"next_id": self._table.next_id}
        return {
            "next_id": self._table.next_id,
            "origin": self._origin.copy(),
            "level": self._level(),
            "table": self._table.state(),
            "builder": self._builder.state(self._table.slots),
            "particles": self._ensembles.particles[: self._table.slots].cpu().numpy().copy(),
        }

    def restore(self, state: dict[str, Any]) -> None:
        """The state may have been made under another calibration of the same sensors."""
        self._table.next_id = int(state["next_id"])
        if "origin" not in state:
            return
        self._origin, self._update = np.array(state["origin"], float), None
        self._table.restore(state["table"])
        self._builder.restore(state["builder"])
        given = torch.as_tensor(np.array(state["particles"], np.float32), device=self._device)
        particles = given.new_zeros(len(given), self._motion.size + EXTRA_ROWS, given.shape[2])
        shared = min(given.shape[1], particles.shape[1]) - EXTRA_ROWS
        particles[:, :shared], particles[:, -EXTRA_ROWS:] = given[:, :shared], given[:, -EXTRA_ROWS:]
        particles[:, FLOOR].clamp_(max=len(self._plans) - 1)
        # A tag is as loud as it was, whatever the new calibration calls that.
        particles[:, BELIEF] = rescaled(particles[:, BELIEF], float(state["level"]) - self._level())
        self._ensembles.particles = particles
        self._ensembles.reserve(self._table.slots, self._table.followed)

    def _level(self) -> float:
        """The logarithm of what a usual sensor gets from a tag of power 1 at the other sensors' usual distance."""
        places = np.column_stack([self._parameters.sensors.x, self._parameters.sensors.y])
        distance = float(np.hypot(*places.std(axis=0))) if len(places) else 1.0
        return float(np.log(self._model.gain[-1]) + self._model.law.log_decay(distance))

    def _start_as_given(self, time: float) -> None:
        """A single target may have a `targets.initial_state`."""
        targets = self._parameters.targets
        if self._named or not targets.initial_state:
            return
        slot = int(self._table.turn([""], np.array([time - self._motion.period])).entries["slot"][0])
        self._ensembles.reserve(self._table.slots, self._table.followed)
        particles, power = self._ensembles.particles[slot], self._power()
        particles[BELIEF] = power.shaded(*particles.new_tensor([power.mean, power.variance]).view(2, 1, 1, 1))[0]
        particles[KEEPS] = Terrain.keeping
        particles[FLOOR] = torch.arange(particles.shape[1], device=self._device) % len(self._plans)
        spread = np.resize(targets.initial_std, 2) if targets.initial_std else None
        usual = self._motion.covariance(self._motion.period)[POSITION, POSITION]
        self._place(slot, np.array(targets.initial_state[:2]), usual if spread is None else np.diag(spread**2))
        for row, velocity in enumerate(targets.initial_state[2:], 2):
            particles[row] = velocity

    def _place(self, slot: int, position: Array, covariance: Array) -> None:
        """Put a tag's particles at rest around a position, and forget its readings."""
        assert self._origin is not None
        variances, axes = np.linalg.eigh(covariance)
        draws = self._ensembles.pool(self._ensembles.size)[0, :2]
        particles = self._ensembles.particles[slot]
        particles[: self._motion.size] = 0.0
        spread = draws.new_tensor(axes * np.sqrt(variances.clip(0))) @ draws
        particles[POSITION] = particles[TRAIL] = draws.new_tensor(position - self._origin)[:, None] + spread
        self._builder.restart(np.array([slot]), position, float(variances.mean()))

    def _power(self) -> Power:
        targets = self._parameters.targets
        spread = targets.strength_std or UNKNOWN_POWER * self._named
        return Power(float(np.log(targets.strength).mean()), spread**2, targets.shading)

    def _prepared(self, origin: Array) -> Update:
        """What stays on the device from one update to the next."""
        likelihood = self._model.likelihood(self._device, origin)
        plans = tuple(Floor.of(plan, self._device, origin) for plan in self._plans)
        watched = torch.as_tensor(self._model.watched, device=self._device)
        self._update = Update(
            self._settings.method,
            -(-self._settings.flow_steps // _FLOW_SHARE),
            self._motion,
            likelihood,
            Terrain(plans, likelihood, float(self._motion.wanders), watched),
            self._power(),
            torch.as_tensor(np.append(origin, [0, 0]), device=self._device),
        )
        return self._update

    def _steadied(self, inside: Array, slots: Index, calm: Array) -> Array:
        """The share of the particles on the site is noisy, so a resting tag's is averaged over some updates."""
        tracks = self._builder.tracks
        tracks["inside"][slots] = inside = inside + _STEADY * calm * (tracks["inside"][slots] - inside)
        return inside

    def _held(self, results: Results, origin: Array, slots: Index, calm: Array) -> tuple[Array, Array]:
        """The (K, 5) means with the strength, and their covariances, as they are shown. The filter never reads them.

        A resting tag's position follows the estimate only as far as that leaves a small circle around it. Each reading
        moves the estimate a little, which says nothing that the ellipse does not. That grows by what is held back.
        """
        means, covariances = np.hstack([results.mean, np.exp(results.log_power)]), results.covariance.reshape(-1, 4, 4)
        means[:, POSITION] += origin
        gap = self._builder.tracks["shown"][slots] - means[:, POSITION]
        radius = _HOLD * calm * np.sqrt((covariances[:, 0, 0] + covariances[:, 1, 1]) / 2)
        gap *= np.minimum(radius / (np.hypot(*gap.T) + 1e-30), 1.0)[:, None]
        means[:, POSITION] += gap
        self._builder.tracks["shown"][slots] = means[:, POSITION]
        covariances = (covariances + covariances.swapaxes(1, 2)) / 2 * (1 + 1e-5 * np.eye(4)) + 1e-18 * np.eye(4)
        covariances[:, POSITION, POSITION] += gap[:, :, None] * gap[:, None]
        return means, covariances
