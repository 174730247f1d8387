"""The host's part of an update: from a scan to a batch, and from the batch's results to what the host keeps."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree
from scipy.special import expit

from kviff_ros.core import limits
from kviff_ros.core.area import Area
from kviff_ros.core.estimate import Evidence
from kviff_ros.core.faults import Faults
from kviff_ros.core.readings import Array, Index
from kviff_ros.core.scan import Scan
from kviff_ros.models.likelihood import packed
from kviff_ros.models.motion import Motion
from kviff_ros.models.sensor_model import SensorModel
from kviff_ros.parameters.parameters import Parameters
from kviff_ros.tracking.tagged.batch import Batch, Results, Steps
from kviff_ros.tracking.tagged.links import MOST_LINKS, Innovations, Links, LinkSettings, Pairs
from kviff_ros.tracking.tagged.track_table import Turn, columns, grown, records

_TRACK = np.dtype(
    [
        ("position", float, 2),
        ("shown", float, 2),
        *((name, float) for name in ("variance", "mobility", "misfit", "faintest", "stage", "speed", "inside")),
    ]
)
_NEW, _MISSED, _SETTLED = range(3)  # A tag's stage: how far its silences have been taken into its birth.
_USUAL_FADING = 0.3  # Of the variance of dB readings indoors,
_USUAL_LENGTH = 2.0  # over the distance that a target covers in so many seconds.


@dataclass(frozen=True)
class StepSettings:
    """How a tag's step is set up.

    Attributes:
        catch_up: The seconds for which a tag has usually been moving by the time that its readings show it.
        straight: The seconds, or periods if those are longer, for which a path is a straight line.
        power_memory: The seconds of moving in which a log power's variance grows by 1, as the tag is carried otherwise.
        sharp, most_passes: Readings get a further pass for each such factor by which they narrow the prediction.
        lost: The sum of squared residuals, beyond three times what is usual, at which a tag is looked for anew.
        listeners: The particles that a tag has for each nearby sensor whose silence is weighed.
        working: The log odds that a sensor which has just reported still works.
    """

    catch_up: float = 3.0
    straight: float = 2.0
    power_memory: float = 6000.0
    sharp: float = 8.0
    most_passes: int = 6
    lost: float = 40.0
    listeners: int = 12
    working: float = 4.0


class Built(NamedTuple):
    """A scan as a batch.

    Attributes:
        anew: (K,) which tags are looked for anew.
        evidence: The readings as they were read, with the weights that the filter gives them.
        readings: (P,) each pair's index in the scan, or −1.
        heard, missed: The pairs in the batch's two tables.
    """

    batch: Batch
    anew: NDArray[np.bool_]
    evidence: Evidence
    pairs: Pairs
    innovations: Innovations
    readings: Index
    heard: Index
    missed: Index


class BatchBuilder:
    """Builds batches, and reviews their results.

    Attributes:
        tracks: The last result of the tag in each slot.
        places: Where each sensor is, or last reported from.
        silence: The evidence, since each sensor's last reading, that it is down: it missed tags that it should hear.
    """

    def __init__(self, parameters: Parameters, model: SensorModel, motion: Motion, faults: Faults) -> None:
        self._model, self._motion, self._faults, self._settings = model, motion, faults, StepSettings()
        sensors = parameters.sensors
        usual = _USUAL_FADING * model.scale.censored, float(motion.travel(np.array([_USUAL_LENGTH]))[0]) * 2
        share, self._length = sensors.fading or usual
        # The white noise of counts is Poisson's. What belongs to the place comes on top of it.
        self._spread = (1 - share) ** -0.5 if model.scale.poisson else 1.0
        self._declared = len(sensors.ids) or len(sensors.x)
        room = MOST_LINKS if sensors.accept_new or not sensors.x else self._declared
        self.links = Links(room, LinkSettings(share, self._length, motion.is_linear))
        self.tracks = np.zeros(1, _TRACK)
        self.places, self.silence = np.full((limits.SENSORS, 3), np.nan), np.zeros(limits.SENSORS)
        self.places[: len(sensors.x)] = np.column_stack([sensors.x, sensors.y, sensors.z or [0.0] * len(sensors.x)])
        self._weighs_silence = model.scale.censored or bool(sensors.limit)
        self._smoothing, self._known = max(sensors.smoothing), len(sensors.x)

    def restart(self, slots: Index, positions: Array | float = 0.0, variance: float = 0.0) -> None:
        """Forget all that these slots hold. They are then thought to be at these positions."""
        self.tracks = grown(self.tracks, int(slots.max(initial=0)) + 1)
        self.tracks[slots] = (0.0, 0.0, variance, 1.0, 0.0, np.inf, _NEW, 0.0, 1.0)
        self.tracks["position"][slots] = self.tracks["shown"][slots] = positions
        self.links.forget(slots)

    def state(self, slots: int) -> dict[str, Any]:
        known, links = self._known, self.links
        return {
            "tracks": columns(self.tracks[:slots]),
            "tags": columns(links.tags[:slots]),
            "links": columns(links.records[:slots]),
            "rows": links.rows[:slots].copy(),
            "places": self.places[:known].copy(),
            "silence": self.silence[:known].copy(),
            "noise": self._model.noise[:known] * self._spread,
        }

    def restore(self, state: dict[str, Any]) -> None:
        links, known = self.links, len(state["silence"])
        self.tracks, links.tags = records(state["tracks"], _TRACK), records(state["tags"], links.tags.dtype)
        rows, kept = state["rows"][:, : links.width], records(state["links"], links.records.dtype)[:, : links.width]
        # Levels count in a sensor's noise, which another calibration has otherwise.
        kept["level"] *= np.append(state["noise"] / self._model.noise[:known] / self._spread, 1.0)[rows][..., None]
        spare = (0, 0), (0, links.width - rows.shape[1])
        links.rows = np.pad(rows, spare, constant_values=-1).astype(np.int16)
        links.records = np.zeros(links.rows.shape, kept.dtype)
        links.records[:, : rows.shape[1]] = kept
        self.places[:known], self.silence[:known] = state["places"], state["silence"]
        self._known = max(self._known, known)

    def lost(self, slots: Index) -> NDArray[np.bool_]:
        return (self.tracks["misfit"][slots] > self._settings.lost) & (slots > 0)

    def build(self, scan: Scan, turn: Turn, area: Area, origin: Array, particles: int) -> Built:
        """The update of the tags whose `turn` it is, each with so many particles."""
        slots, dts = turn.entries["slot"], turn.dts
        if turn.born.any():
            self.restart(slots[turn.born])
        self.places[scan.rows], self.silence[scan.rows] = scan.positions, 0.0
        self._known = max(self._known, int(scan.rows.max()) + 1)
        used, owners, starts = self._loudest(scan, turn.taken)
        tracks, spacing = self.tracks[slots], np.sqrt(area.size.prod() / max(self._declared, 4))
        low, high = _surroundings(scan.positions[used, :2], starts, spacing)
        tracks["position"][turn.born] = ((low + high) / 2)[turn.born]
        tracks["faintest"] = np.minimum(tracks["faintest"], np.minimum.reduceat(scan.values[used], starts))
        pairs, readings = self._pairs(scan, used, owners, tracks["position"], spacing, particles)

        travel = self._motion.travel(dts)
        if not self._motion.is_linear:  # Such a model moves a tag by itself, beside its noise.
            travel = np.hypot(travel, tracks["speed"] * dts)
        # Only after its first turns is it known who does not hear a tag. It is then placed again, from all so far.
        born = turn.born | (tracks["stage"] == _MISSED) | self.lost(slots)
        anew = born | (travel * tracks["mobility"] > area.size.max() / 2)
        innovations = self.links.update(slots, dts, travel, anew, pairs)
        mobility = innovations.mobility
        moved = travel * np.sqrt(mobility)
        information = (innovations.weights * innovations.precisions**2).sum(axis=0).clip(0)
        spread = np.where(anew, np.square(high - low).max(axis=1) / 12, tracks["variance"] + moved**2)
        narrowing = 1 + spread * np.bincount(pairs.owners, pairs.slopes**2 * information) / 2
        given, smoothing = self._settings, self._smoothing + 1e-9
        exposure = np.where(anew, 1.0, (moved / self._length).clip(max=1.0))
        steps = Steps(
            born=born,
            dt=dts,
            forgotten=innovations.forgotten,
            exposure=exposure,
            straight=dts <= given.straight * max(self._motion.period, 1.0),
            passes=np.floor(np.log(narrowing) / np.log(given.sharp)).clip(0, given.most_passes),
            power_drift=(dts * mobility / given.power_memory).clip(max=0.1),
            trail=-np.expm1(-2 * dts / smoothing),
            lag=np.add.reduceat(self._model.smoothing[scan.rows[used]], starts) / np.bincount(owners) / smoothing,
            **dict(zip(("left", "bottom", "right", "top"), np.hstack([low - origin, high - origin]).T, strict=True)),
        )
        transition = self._transition(dts, mobility, (mobility - tracks["mobility"]) * ~anew)
        tracks["mobility"], tracks["misfit"] = mobility, tracks["misfit"] * ~anew
        silent = np.bincount(pairs.owners, innovations.silences, len(slots)) >= 2
        young = self.links.tags["clock"][slots] < 4 * self.links.tags["turn"][slots]
        tracks["stage"] = np.where((tracks["stage"] == _NEW) & young, _MISSED * silent, _SETTLED)
        self.tracks[slots] = tracks

        changed = (pairs.repeats > 0) | (np.abs(innovations.weights.sum(axis=0)) > 1e-4)
        heard = np.flatnonzero(changed & (np.abs(innovations.weights).max(axis=0) > 1e-4) | (pairs.repeats > 0))
        missed = np.flatnonzero(np.abs(innovations.silences) > 1e-4)
        tables, evidence = self._tables(pairs, innovations, heard, missed, tracks["faintest"], origin)
        bounds = (np.stack([area.low, area.high]) - origin)[..., None]
        draws, ranks = turn.entries["key"] >> 12, turn.entries["id"].argsort().argsort()
        batch = Batch(slots, draws, ranks, transition, np.array(steps, float)[..., None, None], *tables, None, bounds)
        return Built(batch, anew, evidence, pairs, innovations, readings, heard, missed)

    def review(self, built: Built, results: Results, origin: Array, count: int) -> tuple[Array, Array]:
        """Keep what the update found. Returns the standardised residual and the novelty of the scan's readings."""
        model, pairs, innovations, slots = self._model, built.pairs, built.innovations, built.batch.slots
        owners = pairs.owners[built.missed]
        audible = results.audible[owners, np.arange(len(owners)) - np.searchsorted(owners, owners)]
        np.add.at(self.silence, pairs.rows[built.missed], innovations.silences[built.missed] * -np.log1p(-audible))

        owners = pairs.owners[built.heard]
        gaps = results.gaps[owners, np.arange(len(owners)) - np.searchsorted(owners, owners)]
        new = pairs.repeats[built.heard] > 0
        some, owners, gaps = built.heard[new], owners[new], gaps[new]
        noise = model.noise[pairs.rows[some]] * self._spread
        misses = (gaps + model.scale.even(innovations.means[0, some])) / noise - pairs.levels[some]
        misses /= results.noise_factor[owners, 0]
        residuals, novelty = np.zeros((2, count))
        residuals[built.readings[some]] = misses
        # Of a signal near the limit only the lucky readings arrive, which say nothing of a sensor's gain.
        limit = np.fmax(model.limit[pairs.rows[some]], self.tracks["faintest"][slots[owners]])
        clear = ((pairs.values[some] - limit) / noise + misses > 1) | (not self._weighs_silence)
        information = (innovations.weights[:, some] * innovations.precisions[:, some] ** 2).sum(axis=0)
        novelty[built.readings[some]] = information.clip(0, 1) * clear

        tracks = self.tracks[slots]
        tracks["position"] = results.mean[:, :2] + origin
        tracks["variance"] = results.covariance[:, [0, 5]].mean(axis=1)
        tracks["speed"] = np.hypot(*results.mean[:, 2:].T)
        excess = np.bincount(owners, np.square(misses).clip(max=9.0) - 3, len(slots))
        tracks["misfit"] = (tracks["misfit"] + excess).clip(0)
        self.tracks[slots] = tracks
        return residuals, novelty

    def _loudest(self, scan: Scan, taken: Index) -> tuple[Index, Index, Index]:
        """The readings to use, each one's index among the `taken` tags, and where each tag's begin."""
        assert scan.owners is not None
        places = np.full(len(scan.tags), -1)
        places[taken] = np.arange(len(taken))
        used = np.flatnonzero(places[scan.owners] >= 0)
        owners = places[scan.owners[used]]
        starts = np.searchsorted(owners, np.arange(len(taken)))
        if not (faint := np.arange(len(used)) - starts[owners] >= self.links.width).any():
            return used, owners, starts
        message = f"a tag was heard by more than {self.links.width} sensors at once; the loudest are used"
        self._faults.report("faint reading", message, int(faint.sum()))
        used, owners = used[np.lexsort((-scan.values[used], owners))][~faint], owners[~faint]
        return used, owners, np.searchsorted(owners, np.arange(len(taken)))

    def _pairs(
        self, scan: Scan, used: Index, owners: Index, near: Array, spacing: float, particles: int
    ) -> tuple[Pairs, Index]:
        """The links that were heard, and those of the sensors around where the tags are thought to be."""
        model, keys = self._model, owners * limits.SENSORS + scan.rows[used]
        if self._weighs_silence:
            rows = np.flatnonzero(np.isfinite(self.places[: self._known, 0]))
            wanted = min(max(particles // self._settings.listeners, 8), self.links.width)
            if len(rows) > wanted + 4:
                rows = rows[KDTree(self.places[rows, :2]).query(near, wanted)[1]]
            keys = np.append(keys, np.arange(len(near))[:, None] * limits.SENSORS + rows)
        keys, first = np.unique(keys, return_index=True)
        owners, rows = np.divmod(keys, limits.SENSORS)
        if (crowded := np.arange(len(keys)) - np.searchsorted(owners, owners) >= self.links.width).any():
            kept = np.lexsort((first, owners))[~crowded]
            owners, rows, first = owners[kept], rows[kept], first[kept]
        readings = np.append(used, -1)[first.clip(max=len(used))]
        values, repeats = scan.values[readings], scan.repeats[readings] * (readings >= 0)
        ranges = np.hypot(*(self.places[rows, :2] - near[owners]).T).clip(spacing / 2)
        slopes = model.sensitivity(rows, values) / self._spread * model.law.exponent / ranges
        levels = model.scale.even(values) / (model.noise[rows] * self._spread)
        return Pairs(owners, rows, repeats, values, levels, slopes, model.smoothing[rows]), readings

    def _tables(
        self, pairs: Pairs, innovations: Innovations, heard: Index, missed: Index, faintest: Array, origin: Array
    ) -> tuple[Evidence, Evidence]:
        """The links as the filter takes them, and as they were read."""
        model, count = self._model, len(faintest)
        sensors = np.array(model.sensors(pairs.rows, self.places[pairs.rows], origin))
        precision = 1 / (model.noise[pairs.rows] * self._spread)
        terms = np.stack([innovations.means, innovations.precisions * precision, innovations.weights], axis=1)
        # A smoother takes each reading as it was read, for what it added to the filter's knowledge.
        added = (innovations.weights * innovations.precisions**2).sum(axis=0).clip(0) * (pairs.repeats > 0)
        fields = np.vstack([sensors, *terms, pairs.values, precision, added])
        table = packed(pairs.owners[heard], count, fields[:, heard])
        limit = model.limit[pairs.rows]
        working = expit(self._settings.working - self.silence[pairs.rows])
        reception = np.minimum(model.reception[pairs.rows] * working, 0.99)
        limit = np.where(np.isnan(limit), faintest[pairs.owners], limit)
        fields = np.vstack([sensors, limit, precision, reception, innovations.silences])
        silent = packed(pairs.owners[missed], count, fields[:, missed])
        return Evidence(table[:-3], silent), Evidence(np.concatenate([table[: len(sensors)], table[-3:]]), silent)

    def _transition(self, dts: Array, mobility: Array, woken: Array) -> Array:
        """F beside L. A tag that has `woken`, from 0 to 1, gets an unknown velocity and the way that it has gone."""
        matrices, roots = self._motion.transitions(dts, mobility)
        if len(some := np.flatnonzero(woken > 1e-4)):
            way = self._motion.travel(np.array([max(self._settings.catch_up, self._motion.period)]))[0]
            added = np.diag(np.square([way, way, self._motion.speed, self._motion.speed][: self._motion.size]))
            covariances = roots[some] @ roots[some].swapaxes(1, 2) + woken[some, None, None] * added
            roots[some] = np.linalg.cholesky(covariances * (1 + 1e-9 * np.eye(self._motion.size)))
        return np.concatenate([matrices, roots], axis=2)


def _surroundings(sensors: Array, starts: Index, spacing: float) -> tuple[Array, Array]:
    """The box in which to look for each tag: that of the sensors which heard it, and well around them."""
    low, high = np.minimum.reduceat(sensors, starts), np.maximum.reduceat(sensors, starts)
    margin = np.maximum(3 * spacing, (high - low).max(axis=1, keepdims=True) / 2)
    return low - margin, high + margin
