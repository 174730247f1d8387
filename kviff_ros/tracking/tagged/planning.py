"""The host's part of an update: what each tag's step and readings are, and what their results mean."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from kviff_ros.core.area import Area
from kviff_ros.core.faults import Faults
from kviff_ros.core.readings import Array
from kviff_ros.core.scan import Scan
from kviff_ros.models.measurement import MeasurementModel
from kviff_ros.models.motion import Motion
from kviff_ros.parameters.parameters import Parameters
from kviff_ros.tracking.tagged import batch as b
from kviff_ros.tracking.tagged.links import MOST_LINKS, Heard, Links
from kviff_ros.tracking.tagged.roster import Index, grown

_TRACK = np.dtype(
    [("position", float, 2), ("variance", float), ("log_power", float), ("mobility", float), ("misfit", float)]
)
_USUAL_FADING = 0.3  # of the variance of dB readings indoors,
_USUAL_LENGTH = 2.0  # over the distance that a target covers in so many seconds
_CATCH_UP = 3.0  # Seconds that a tag has usually been moving by the time that its readings show it.
_STRAIGHT = 2.0  # Seconds, or periods if those are longer, for which a path is a straight line.
_POWER_MEMORY = (
    600.0  # Seconds of moving in which a tag's log power changes by about 0.3, as it is carried differently.
)
_SHARP = 8.0  # Readings that narrow the prediction's variance by more than this factor need a further pass.
_MOST_PASSES = 6
_LOST = 40.0  # The sum of squared residuals, beyond twice what is usual, at which a tag is looked for anew.
_BATCH_PARTICLES = 1 << 17  # So that a batch's arrays stay in a CPU's cache.


@dataclass(frozen=True, eq=False)
class Plan:
    """An update of K tags from R of a scan's readings.

    Attributes:
        members: Each batch's tags.
        slots, mobility: (K,).
        used, owners, columns: (R,) each reading's index in the scan, its tag, and its place among that tag's.
        offsets, deviations: (R,) in units of the noise: an innovation minus its reading, and its spread.
    """

    batches: list[b.Batch]
    members: list[Index]
    slots: Index
    mobility: Array
    used: Index
    owners: Index
    columns: Index
    offsets: Array
    deviations: Array
    readings: int


class Planner:
    """`tracks` has the last result of the tag in each slot."""

    def __init__(self, parameters: Parameters, model: MeasurementModel, motion: Motion, faults: Faults) -> None:
        self._model, self._motion, self._faults = model, motion, faults
        usual = _USUAL_FADING * (model.scale == "db"), float(motion.travel(np.array([_USUAL_LENGTH]))[0]) * 2
        share, self._length = parameters.sensors.fading or usual
        self._sensors = len(parameters.sensors.ids) or len(parameters.sensors.x)
        room = MOST_LINKS if parameters.sensors.accept_new or not parameters.sensors.x else self._sensors
        self._links = Links(room, share * (model.scale != "counts"), self._length, motion.is_linear)
        self.tracks = np.zeros(1, _TRACK)

    def restart(self, slots: Index, positions: Array, covariances: Array, log_powers: Array) -> None:
        self.tracks = grown(self.tracks, int(slots.max()) + 1)
        self.tracks[slots] = 0
        self.tracks["position"][slots], self.tracks["log_power"][slots] = positions, log_powers
        self.tracks["variance"][slots] = covariances.trace(axis1=1, axis2=2) / 2
        self._links.forget(slots)

    def lost(self, slots: Index) -> NDArray[np.bool_]:
        return (self.tracks["misfit"][slots] > _LOST) & (slots > 0)

    def plan(
        self,
        scan: Scan,
        taken: Index,
        entries: np.ndarray,
        dts: Array,
        born: NDArray[np.bool_],
        area: Area,
        origin: Array,
        size: int,
    ) -> Plan:
        """For the `taken` tags of a scan, with their entries in the roster and ensembles of this size."""
        model, motion, slots = self._model, self._motion, entries["slot"]
        used, owners, starts = self._loudest(scan, taken)
        rows, values, columns = scan.rows[used], scan.values[used], np.arange(len(used)) - starts[owners]
        x, y, height, gain, background = model.channels(rows, scan.positions[used])
        self.tracks = grown(self.tracks, int(slots.max(initial=0)) + 1)
        tracks, spacing = self.tracks[slots], np.sqrt(area.size.prod() / max(self._sensors, 4))
        ranges = np.hypot(x - tracks["position"][owners, 0], y - tracks["position"][owners, 1])
        slopes = (
            model.sensitivity(rows, values)
            * model.law.exponent
            / np.where(born[owners], spacing, ranges.clip(spacing / 2))
        )
        dts = dts.clip(max=1e6)
        travel, noise = motion.travel(dts), model.noise[rows]
        levels = (
            2 * np.sqrt(values.clip(0) + 3 / 8) if model.scale == "counts" else values / noise
        )  # Anscombe's transform
        mobility, innovations, variances = self._links.update(
            Heard(slots, dts, born, travel, owners, rows, scan.repeats[used], levels, slopes)
        )

        tags, moved = np.zeros((len(slots), 12)), travel * np.sqrt(mobility)
        scattered = born | self.lost(slots) | (moved > area.size.min() / 3)
        self.tracks["misfit"][slots[scattered]] = 0.0
        low, high = self._surroundings(np.column_stack([x, y]), starts, spacing, area)
        spread = np.where(scattered, np.square(high - low).max(axis=1) / 12, tracks["variance"] + moved**2)
        narrowing = 1 + spread * np.bincount(owners, slopes**2 / variances, len(slots)) / 2
        passes = np.floor(np.log(narrowing) / np.log(_SHARP)).clip(0, _MOST_PASSES)
        tags[:, b.LOW], tags[:, b.SIZE] = low - origin, high - low
        short = ~scattered & (dts <= _STRAIGHT * max(motion.period, 1.0))
        exposure = np.where(scattered, 0.5, (moved / self._length).clip(max=1.0))
        drift = 0.1 * (dts * mobility / _POWER_MEMORY).clip(max=1.0) + self._doubt(tracks, slots)
        for place, column in (
            (b.BORN, born), (b.SCATTERED, scattered), (b.DT, dts), (b.MOBILITY, mobility), (b.EXPOSURE, exposure),
            (b.SHORT, short), (b.PASSES, passes), (b.POWER_DRIFT, drift),
        ):  # fmt: skip
            tags[:, place] = column[:, None]
        transition = self._transition(dts, mobility, np.where(scattered, 1.0, (mobility - tracks["mobility"]).clip(0)))

        offsets, deviations = innovations - levels, np.sqrt(variances)
        table = np.zeros((8, len(slots), int(columns.max(initial=0)) + 1), np.float32)
        table[2] = 1.0  # So that a missing reading has a finite residual.
        table[:, owners, columns] = (
            x - origin[0], y - origin[1], height, np.log(gain), background, values + offsets * noise, 1 / (deviations * noise),
            rows
        )  # fmt: skip
        counts, ranks = np.diff(starts, append=len(used)), entries["id"].argsort().argsort()
        bounds = (np.stack([area.low, area.high]) - origin)[..., None]
        members = [
            some
            for kind in (np.flatnonzero(slots > 0), np.flatnonzero(slots == 0))
            if len(kind)
            for some in np.array_split(
                kind[counts[kind].argsort(kind="stable")], -(-len(kind) // max(_BATCH_PARTICLES // size, 1))
            )
        ]
        batches = [
            b.Batch(
                slots[some], entries["key"][some] >> 12, ranks[some], transition[some], tags[some, :, None],
                table[:, some, : counts[some].max(), None], np.flatnonzero(passes[some]), bounds,
            )
            for some in members
        ]  # fmt: skip
        return Plan(batches, members, slots, mobility, used, owners, columns, offsets, deviations, len(scan.rows))

    def review(self, plan: Plan, results: list[Array], origin: Array) -> tuple[Array, Array, Array]:
        """The batches' results as a row per tag, and each of the scan's readings' surprise and novelty."""
        rows = np.zeros((len(plan.slots), max(result.shape[1] for result in results)))
        for some, result in zip(plan.members, results, strict=True):
            rows[some, : result.shape[1]] = result
        misses = rows[:, b.MISSES][plan.owners, plan.columns]
        surprise, novelty = np.zeros((2, plan.readings))
        surprise[plan.used], novelty[plan.used] = (
            misses * plan.deviations + plan.offsets,
            (1 / plan.deviations**2).clip(max=1),
        )
        excess = np.bincount(plan.owners, np.square(surprise[plan.used]).clip(max=9.0) - 3, len(rows))
        tracks = self.tracks[plan.slots]
        tracks["position"], tracks["log_power"] = rows[:, :2] + origin, rows[:, b.LOG_POWER]
        tracks["variance"] = rows[:, b.COVARIANCE][:, [0, 5]].mean(axis=1)
        tracks["mobility"], tracks["misfit"] = plan.mobility, (tracks["misfit"] + excess).clip(0)
        self.tracks[plan.slots] = tracks
        return rows, surprise, novelty

    def _doubt(self, tracks: np.ndarray, slots: Index) -> Array:
        """Readings that keep misfitting may come from a power that has changed, so that is opened up again."""
        return np.where(tracks["misfit"] > _LOST / 4, 0.25, 0.0)

    def _loudest(self, scan: Scan, taken: Index) -> tuple[Index, Index, Index]:
        """The readings to use, each one's index among the `taken` tags, and where each tag's begin."""
        assert scan.owners is not None
        places = np.full(len(scan.tags), -1)
        places[taken] = np.arange(len(taken))
        used = np.flatnonzero(places[scan.owners] >= 0)
        owners = places[scan.owners[used]]
        starts = np.searchsorted(owners, np.arange(len(taken)))
        if not (faint := np.arange(len(used)) - starts[owners] >= self._links.width).any():
            return used, owners, starts
        message = f"a tag was heard by more than {self._links.width} sensors at once; the loudest are used"
        self._faults.report("faint reading", message, int(faint.sum()))
        used, owners = used[np.lexsort((-scan.values[used], owners))][~faint], owners[~faint]
        return used, owners, np.searchsorted(owners, np.arange(len(taken)))

    def _surroundings(self, sensors: Array, starts: Index, spacing: float, area: Area) -> tuple[Array, Array]:
        """The box in which to look for each tag: that of the sensors which heard it, and well around them."""
        if not len(starts):
            return sensors, sensors
        low, high = np.minimum.reduceat(sensors, starts), np.maximum.reduceat(sensors, starts)
        margin = np.maximum(2.5 * spacing, (high - low).max(axis=1, keepdims=True) / 2)
        return (low - margin).clip(area.low, area.high), (high + margin).clip(area.low, area.high)

    def _transition(self, dts: Array, mobility: Array, woken: Array) -> Array:
        """F beside L. A tag that has `woken`, from 0 to 1, gets an unknown velocity and the way that it has gone."""
        matrices, roots = self._motion.transitions(dts, mobility)
        if len(some := np.flatnonzero(woken > 1e-4)):
            way = self._motion.travel(np.array([max(_CATCH_UP, self._motion.period)]))[0]
            added = np.diag(np.square([way, way, self._motion.speed, self._motion.speed][: self._motion.size]))
            covariances = roots[some] @ roots[some].swapaxes(1, 2) + woken[some, None, None] * added
            roots[some] = np.linalg.cholesky(covariances * (1 + 1e-9 * np.eye(self._motion.size)))
        return np.concatenate([matrices, roots], axis=2)
