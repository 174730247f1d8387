"""The host's part of an update: what each tag's step and readings are, and what their results mean."""

import numpy as np
from numpy.typing import NDArray

from kviff_ros.core import limits
from kviff_ros.core.area import Area
from kviff_ros.core.faults import Faults
from kviff_ros.core.readings import Array
from kviff_ros.core.scan import Scan
from kviff_ros.models.measurement import MeasurementModel
from kviff_ros.models.motion import Motion
from kviff_ros.parameters.parameters import Parameters
from kviff_ros.tracking.tagged import batch as b
from kviff_ros.tracking.tagged.links import MOST_LINKS, Heard, Links
from kviff_ros.tracking.tagged.plan import Plan
from kviff_ros.tracking.tagged.roster import Index, Turn, grown

_TRACK = np.dtype(
    [
        ("position", float, 2),
        ("variance", float),
        ("log_power", float),
        ("mobility", float),
        ("misfit", float),
        ("faintest", float),
    ]
)
_USUAL_FADING = 0.3  # of the variance of dB readings indoors,
_USUAL_LENGTH = 2.0  # over the distance that a target covers in so many seconds
_CATCH_UP = 3.0  # Seconds that a tag has usually been moving by the time that its readings show it.
_STRAIGHT = 2.0  # Seconds, or periods if those are longer, for which a path is a straight line.
_POWER_MEMORY = 6000.0  # Seconds of moving in which a log power's variance grows by 1, as the tag is carried otherwise.
_POWER_DOUBT = 0.25  # What it grows by in an update while the readings misfit.
_RISE = 0.02  # dB a second by which the faintest reading of a tag is forgotten
_SHARP = 8.0  # Readings that narrow the prediction's variance by more than this factor need a further pass.
_MOST_PASSES = 6
_LOST = 40.0  # The sum of squared residuals, beyond twice what is usual, at which a tag is looked for anew.


class Planner:
    """`tracks` has the last result of the tag in each slot."""

    def __init__(self, parameters: Parameters, model: MeasurementModel, motion: Motion, faults: Faults) -> None:
        self._model, self._motion, self._faults = model, motion, faults
        usual = _USUAL_FADING * (model.scale.name == "db"), float(motion.travel(np.array([_USUAL_LENGTH]))[0]) * 2
        share, self._length = parameters.sensors.fading or usual
        self._sensors = len(parameters.sensors.ids) or len(parameters.sensors.x)
        room = MOST_LINKS if parameters.sensors.accept_new or not parameters.sensors.x else self._sensors
        self._links = Links(room, share * (model.scale.name != "counts"), self._length, motion.is_linear)
        self.tracks = np.zeros(1, _TRACK)
        self._places = np.zeros((limits.SENSORS, 3))  # Where each sensor last reported from.

    def restart(self, slots: Index, positions: Array, covariances: Array, log_powers: Array) -> None:
        self.tracks = grown(self.tracks, int(slots.max()) + 1)
        self.tracks[slots], self.tracks["faintest"][slots] = 0, np.inf
        self.tracks["position"][slots], self.tracks["log_power"][slots] = positions, log_powers
        self.tracks["variance"][slots] = covariances.trace(axis1=1, axis2=2) / 2
        self._links.forget(slots)

    def lost(self, slots: Index) -> NDArray[np.bool_]:
        return (self.tracks["misfit"][slots] > _LOST) & (slots > 0)

    def plan(self, scan: Scan, turn: Turn, area: Area, origin: Array, size: int) -> Plan:
        """For ensembles of this size."""
        model, slots = self._model, turn.entries["slot"]
        used, owners, starts = self._loudest(scan, turn.taken)
        rows, values, positions = scan.rows[used], scan.values[used], scan.positions[used]
        self.tracks, self._places[scan.rows] = grown(self.tracks, int(slots.max()) + 1), scan.positions
        tracks, spacing = self.tracks[slots], np.sqrt(area.size.prod() / max(self._sensors, 4))
        ranges = np.where(turn.born[owners], spacing, np.hypot(*(positions[:, :2] - tracks["position"][owners]).T))
        slopes = model.sensitivity(rows, values) * model.law.exponent / ranges.clip(spacing / 2)
        travel, noise = self._motion.travel(turn.dts), model.noise[rows]
        # Counts get an even noise by Anscombe's transform.
        levels = 2 * np.sqrt(values.clip(0) + 3 / 8) if model.scale.name == "counts" else values / noise
        news = self._links.update(
            Heard(slots, turn.dts, turn.born, travel, owners, rows, scan.repeats[used], levels, slopes)
        )

        moved = travel * np.sqrt(news.mobility)
        scattered = turn.born | self.lost(slots) | (moved > area.size.min() / 3)
        low, high = _surroundings(positions[:, :2], starts, spacing, area)
        spread = np.where(scattered, np.square(high - low).max(axis=1) / 12, tracks["variance"] + moved**2)
        narrowing = 1 + spread * np.bincount(owners, slopes**2 / news.variances) / 2
        tags = self._steps(turn, tracks, news.mobility, moved, scattered, narrowing)
        tags[:, b.LOW], tags[:, b.SIZE] = low - origin, high - low
        transition = self._transition(
            turn.dts, news.mobility, np.where(scattered, 1.0, news.mobility - tracks["mobility"])
        )
        faintest = np.where(turn.born, np.inf, tracks["faintest"] + _RISE * turn.dts)
        self.tracks["faintest"][slots] = faintest = np.minimum(faintest, np.minimum.reduceat(values, starts))
        self.tracks["misfit"][slots[scattered]] = 0.0

        offsets, deviations = news.levels - levels, np.sqrt(news.variances)
        heard = model.background[rows], values + offsets * noise, 1 / (deviations * noise)
        readings = self._table(owners, rows, positions, heard, origin, len(slots))
        some = slice(None if model.scale.name == "db" else 0)  # Only radio receivers report nothing of a faint signal.
        quiet, silent = news.silent_owners[some], news.silent_rows[some]
        unheard = news.silent_weights[some], faintest[quiet], 1 / model.noise[silent]
        silences = self._table(quiet, silent, self._places[silent], unheard, origin, len(slots))
        bounds = (np.stack([area.low, area.high]) - origin)[..., None]
        draws, ranks = turn.entries["key"] >> 12, turn.entries["id"].argsort().argsort()
        whole = b.Batch(slots, draws, ranks, transition, tags[..., None], readings, silences, None, bounds)
        members, batches = b.split(whole, size)
        margins = (values - faintest[owners]) / noise + (0.0 if model.scale.name == "db" else np.inf)
        columns, calm = np.arange(len(used)) - starts[owners], news.calm * ~scattered
        as_read = np.zeros_like(readings[5])
        as_read[owners, columns, 0] = values
        return Plan(
            b.Evidence(whole.tags, readings, silences, as_read),
            batches,
            members,
            slots,
            news.mobility,
            calm,
            used,
            owners,
            columns,
            offsets,
            deviations,
            margins,
            len(scan.rows),
        )

    def _steps(
        self,
        turn: Turn,
        tracks: np.ndarray,
        mobility: Array,
        moved: Array,
        scattered: NDArray[np.bool_],
        narrowing: Array,
    ) -> Array:
        """`Batch.tags`, but for the box."""
        tags = np.zeros((len(moved), 12))
        # Readings that keep misfitting may come from a power that has changed, so that is opened up again.
        drift = (turn.dts * mobility / _POWER_MEMORY).clip(max=0.1) + _POWER_DOUBT * (tracks["misfit"] > _LOST / 4)
        for place, column in (
            (b.BORN, turn.born),
            (b.SCATTERED, scattered),
            (b.DT, turn.dts),
            (b.MOBILITY, mobility),
            (b.EXPOSURE, np.where(scattered, 0.5, (moved / self._length).clip(max=1.0))),
            (b.SHORT, ~scattered & (turn.dts <= _STRAIGHT * max(self._motion.period, 1.0))),
            (b.PASSES, np.floor(np.log(narrowing) / np.log(_SHARP)).clip(0, _MOST_PASSES)),
            (b.POWER_DRIFT, drift),
        ):
            tags[:, place] = column[:, None]
        return tags

    def _table(
        self, owners: Index, rows: Index, positions: Array, own: tuple[Array, ...], origin: Array, count: int
    ) -> Array:
        """`Batch.readings` or `silences`, from a list that is sorted by tag and the three rows in which they differ."""
        x, y, height, gain, _ = self._model.channels(rows, positions)
        columns = np.arange(len(owners)) - np.searchsorted(owners, np.arange(count))[owners]
        table = np.zeros((8, count, int(columns.max(initial=-1)) + 1), np.float32)
        table[2] = 1.0  # So that a missing reading has a finite residual.
        table[:, owners, columns] = x - origin[0], y - origin[1], height, np.log(gain), *own, rows
        return table[..., None]  # type: ignore[return-value]

    def review(self, plan: Plan, results: list[Array], origin: Array) -> tuple[Array, Array, Array]:
        """The batches' results as a row per tag, and each of the scan's readings' surprise and novelty."""
        tracks = self.tracks[plan.slots]
        rows = plan.rows(results, tracks["position"] - origin)
        surprise, novelty = plan.residuals(rows)
        excess = np.bincount(plan.owners, np.square(surprise[plan.used]).clip(max=9.0) - 3, len(rows))
        tracks["position"], tracks["log_power"] = rows[:, :2] + origin, rows[:, b.LOG_POWER]
        tracks["variance"] = rows[:, b.COVARIANCE][:, [0, 5]].mean(axis=1)
        tracks["mobility"], tracks["misfit"] = plan.mobility, (tracks["misfit"] + excess).clip(0)
        self.tracks[plan.slots] = tracks
        return rows, surprise, novelty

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

    def _transition(self, dts: Array, mobility: Array, woken: Array) -> Array:
        """F beside L. A tag that has `woken`, from 0 to 1, gets an unknown velocity and the way that it has gone."""
        matrices, roots = self._motion.transitions(dts, mobility)
        if len(some := np.flatnonzero(woken > 1e-4)):
            way = self._motion.travel(np.array([max(_CATCH_UP, self._motion.period)]))[0]
            added = np.diag(np.square([way, way, self._motion.speed, self._motion.speed][: self._motion.size]))
            covariances = roots[some] @ roots[some].swapaxes(1, 2) + woken[some, None, None] * added
            roots[some] = np.linalg.cholesky(covariances * (1 + 1e-9 * np.eye(self._motion.size)))
        return np.concatenate([matrices, roots], axis=2)


def _surroundings(sensors: Array, starts: Index, spacing: float, area: Area) -> tuple[Array, Array]:
    """The box in which to look for each tag: that of the sensors which heard it, and well around them."""
    low, high = np.minimum.reduceat(sensors, starts), np.maximum.reduceat(sensors, starts)
    margin = np.maximum(2.5 * spacing, (high - low).max(axis=1, keepdims=True) / 2)
    return (low - margin).clip(area.low, area.high), (high + margin).clip(area.low, area.high)
