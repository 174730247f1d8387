"""Following tags: from a scan to batches, and from their results to an estimate."""

from dataclasses import replace

import numpy as np
import torch

from kviff_ros.core.area import Area
from kviff_ros.core.errors import InputError
from kviff_ros.core.estimate import Estimate, TargetTable
from kviff_ros.core.faults import Faults
from kviff_ros.core.readings import Array
from kviff_ros.core.scan import Scan
from kviff_ros.filters.settings import Settings
from kviff_ros.models.floor import Floor
from kviff_ros.models.floor_plan import FloorPlan
from kviff_ros.models.measurement import MeasurementModel
from kviff_ros.models.motion import Motion
from kviff_ros.parameters.parameters import Parameters
from kviff_ros.tracking.tagged import batch as b
from kviff_ros.tracking.tagged.device.ensembles import Ensembles
from kviff_ros.tracking.tagged.device.flow import nodes
from kviff_ros.tracking.tagged.device.likelihood import TagLikelihood
from kviff_ros.tracking.tagged.device.map_table import MapTable
from kviff_ros.tracking.tagged.device.update import Update
from kviff_ros.tracking.tagged.planning import Planner
from kviff_ros.tracking.tagged.roster import Roster

UNKNOWN_POWER = 2.0  # The spread of a tag's log power, where `targets.strength_std` gives none: 8.7 dB.
_FLOW_SHARE = 8  # The flow starts close to its goal here: a step for so many of `filter.flow_steps`. More gain nothing.


class TagEstimator:
    """`named` is false for a single target without a tag, which has id 0 and never times out."""

    def __init__(
        self,
        parameters: Parameters,
        settings: Settings,
        model: MeasurementModel,
        faults: Faults,
        first_id: int,
        named: bool,
    ) -> None:
        if settings.method == "kviff_paper":
            raise InputError("filter.method kviff_paper is for summed targets; tags take kviff, pf or enkf")
        self._parameters, self._settings, self._model, self._named = parameters, settings, model, named
        self._device = settings.torch_device()
        self._motion = Motion(parameters, self._device)
        timeout, again = (parameters.targets.timeout, parameters.sensors.window + 1e-9) if named else (np.inf, 0.0)
        self._roster = Roster(timeout, again, first_id if named else 0, faults)
        self._ensembles = Ensembles(settings.particles, self._motion.size + 2, settings.seed, self._device)
        self._planner = Planner(parameters, model, self._motion, faults)
        self._plan: FloorPlan | None = None
        self._origin: Array | None = None  # Positions are single precision, so they count from the site's centre.
        self._update: Update | None = None

    @property
    def next_id(self) -> int:
        return self._roster.next_id if self._named else 0

    def update(self, scan: Scan, dt: float, area: Area | None) -> Estimate:
        assert area is not None  # The sensors of a scan always span one.
        if scan.owners is None:
            scan = replace(scan, owners=np.zeros(len(scan.rows), np.intp), tags=("",), times=np.array([scan.time]))
        assert scan.times is not None
        if self._origin is None:
            self._origin = area.centre
        update, roster = self._update or self._prepared(), self._roster
        turn = roster.turn(scan.tags, scan.times)
        entries = turn.entries
        if not len(entries):
            return self._estimate(scan.time, entries, np.empty((0, b.ESS + 1)), *np.zeros((2, len(scan.rows))))
        self._ensembles.reserve(roster.slots, roster.followed)
        plan = self._planner.plan(scan, turn, area, self._origin, self._ensembles.size)
        ensembles, results = self._ensembles.advance(update, plan.batches)
        rows, surprise, novelty = self._planner.review(plan, results, self._origin)
        sources = np.zeros((len(scan.rows), 2))
        sources[plan.used] = rows[plan.owners, :2] + self._origin
        order = np.argsort(entries["id"])
        estimate = self._estimate(scan.time, entries[order], rows[order], surprise, novelty)
        return replace(
            estimate,
            ensemble=ensembles.permute(2, 0, 1),
            mobility=plan.mobility[order],
            sources=sources,
            evidence=b.evidence(plan.evidence, order)._replace(values=plan.evidence.values[order]),
        )

    def retune(self, parameters: Parameters) -> None:
        self._motion.tune(parameters)
        self._parameters, self._update = parameters, None

    def set_floor(self, plan: FloorPlan) -> None:
        self._plan, self._update = plan, None

    def move_nearest(self, position: Array, covariance: Array) -> bool:
        slots = self._roster.entries["slot"]
        if self._origin is None or not len(slots := slots[slots > 0]):
            return False
        slot = slots[[np.linalg.norm(self._planner.tracks["position"][slots] - position, axis=1).argmin()]]
        covariance = (covariance + covariance.T) / 2 + self._motion.covariance(self._motion.period)[:2, :2]
        self._restart(slot, position[None], covariance[None], self._planner.tracks["log_power"][slot])
        return True

    def all_tracks(self) -> Estimate | None:
        """Every followed tag as the host last knew it, for `resume`."""
        entries = self._roster.entries[self._roster.entries["slot"] > 0]
        if self._origin is None or not len(entries):
            return None
        tracks, rows = self._planner.tracks[entries["slot"]], np.zeros((len(entries), b.ESS + 1))
        rows[:, :2], rows[:, b.LOG_POWER] = tracks["position"] - self._origin, tracks["log_power"]
        rows[:, b.COVARIANCE] = tracks["variance"][:, None] * np.diag([1.0, 1.0, 0.0, 0.0]).ravel()
        return self._estimate(float(entries["last"].max()), entries, rows, np.zeros(1), np.zeros(1))

    def resume(self, last: Estimate) -> None:
        table = last.table
        if len(table):
            self._origin = table.positions.mean(axis=0)
            slots = self._roster.take_over(table.names or ("",), table.ids, table.times)
            self._ensembles.reserve(self._roster.slots, self._roster.followed)
            self._restart(slots, table.positions, table.covariances, np.log(table.strengths))

    def _restart(self, slots: np.ndarray, positions: Array, covariances: Array, log_powers: Array) -> None:
        assert self._origin is not None
        means, roots = np.zeros((len(slots), self._motion.size + 2)), np.zeros((len(slots), self._motion.size + 2, 2))
        variances, axes = np.linalg.eigh(covariances)
        means[:, :2], roots[:, :2] = positions - self._origin, axes * np.sqrt(variances.clip(0))[:, None]
        means[:, -2], means[:, -1] = log_powers, self._power()[1] / 4
        self._ensembles.draw(slots, means, roots)
        self._planner.restart(slots, positions, covariances, log_powers)

    def _power(self) -> tuple[float, float]:
        targets = self._parameters.targets
        return float(np.log(targets.strength).mean()), (targets.strength_std or UNKNOWN_POWER * self._named) ** 2

    def _prepared(self) -> Update:
        """What stays on the device from one update to the next."""
        p, settings, origin = self._parameters, self._settings, self._origin
        assert origin is not None
        likelihood = TagLikelihood(p, self._model, MapTable(p, origin, self._device) if p.map.shape else None)
        floor, steps = (
            Floor(self._plan, self._device, origin) if self._plan else None,
            -(-settings.flow_steps // _FLOW_SHARE),
        )
        self._update = Update(
            settings.method,
            steps,
            self._motion,
            likelihood,
            floor,
            self._power(),
            nodes(self._device),
            torch.as_tensor(np.append(origin, [0, 0]), device=self._device),
        )
        return self._update

    def _estimate(self, time: float, entries: np.ndarray, rows: Array, surprise: Array, novelty: Array) -> Estimate:
        assert self._origin is not None
        means = np.column_stack([rows[:, b.MEAN], np.exp(rows[:, b.LOG_POWER])])
        means[:, :2] += self._origin
        covariances = rows[:, b.COVARIANCE].reshape(-1, 4, 4)
        covariances = (covariances + covariances.swapaxes(1, 2)) / 2 * (1 + 1e-5 * np.eye(4)) + 1e-18 * np.eye(4)
        table = TargetTable.of(
            entries["id"], means, covariances, entries["last"], entries["name"].tolist() if self._named else None
        )
        ess, fit = float(rows[:, b.ESS].sum() / max(len(rows), 1)), float(np.square(surprise).mean())
        lost = 2 * self._planner.lost(entries["slot"]).sum() > len(rows)
        state, nobody = means[:, : self._motion.size].ravel(), torch.empty(self._ensembles.size, 0, self._motion.size)
        return Estimate(
            time, table, state, min(ess, 1.0), fit, bool(lost), nobody, surprise,
            origin=self._origin, novelty=novelty, gone=self._roster.take_gone(),
        )  # fmt: skip
