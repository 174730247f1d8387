"""Noticing a sensor that has been swapped, covered or moved, and learning it anew while tracking.

A reading's error belongs mostly to the place that it comes from, so the evidence is counted in places, and a day at
rest is one of them. Each sensor keeps its mean residual at the last few places from which it heard a target. One
that misfits far more than the others is blamed, if another gain or position makes it fit as they do.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from kviff_ros.core.faults import Faults
from kviff_ros.core.readings import Array
from kviff_ros.core.scan import Scan
from kviff_ros.intake.sensors.registry import Records, SensorRegistry
from kviff_ros.models.sensor_model import SensorModel
from kviff_ros.models.signal_law import DB

_GRID = np.stack(np.meshgrid(*[np.linspace(-1, 1, 13)] * 2), axis=-1).reshape(-1, 2)


@dataclass(frozen=True)
class Settings:
    """A misfit is the root mean square of a sensor's residuals over its places, in standard deviations of its noise."""

    places: int = 24  # Kept for each sensor: about all that a home has, so old evidence goes within a few walks.
    place_memory: float = 8.0  # The independent readings behind a place's mean, so that a new visit can change it.
    fewest_places: int = 4  # To judge a sensor at all.
    fewest_to_move: int = 10  # To blame a position, which has two more unknowns.
    fewest_sensors: int = 4  # With fewer, another place and power explain any one sensor's change.
    least_misfit: float = 0.6  # The others are taken to misfit by at least this, so small changes are left alone.
    most_misfit: float = 1.5  # If the usual sensor misfits by more, the model is wrong and no sensor is.
    suspect: float = 2.0  # The multiple of the usual misfit from which a sensor is suspected.
    healthy: float = 1.2  # The multiple within which a blamed one goes back to its calibration.
    explained: float = 0.6  # The share of its misfit that a correction may leave.
    significant: float = 5.0  # The standard errors by which a correction must help: the fewer places, the more each.
    least_gain: float = 5 / DB  # Less than 5 dB is what furniture and the weather do to a healthy sensor.
    most_gain: float = 20 / DB  # The bound on a correction of the log gain: 20 dB.
    most_shift: float = 4.0  # The bound on a move along each axis, in places.


class Corrections(NamedTuple):
    """How S sensors differ from their calibration: the (S,) logarithm of the gain, and the (S, 2) position."""

    log_gain: Array
    shift: Array


class Relearner:
    """Only reads the model. Only blamed sensors are corrected, so a healthy network cannot drift.

    Args:
        corrects: False reports the sensors that have changed, and corrects nothing.
    """

    def __init__(self, registry: SensorRegistry, model: SensorModel, faults: Faults, corrects: bool) -> None:
        self._registry, self._model, self._faults, self._corrects = registry, model, faults, corrects
        self._settings = Settings()
        self._updates = 0
        self._news = 0.0  # The independent readings since the sensors were last judged.
        each = np.zeros(self._settings.places)
        self._of = Records(
            place=np.full((len(each), 2), np.inf),  # Counted from the sensor's stated position.
            visited=each,  # The number of the last update that came from the place.
            weight=each,  # The independent readings behind the next two.
            residual=each,  # Reading minus prediction by the calibration, in standard deviations.
            slope=each,  # How far the residual rises with the log gain.
            height=0.0,  # The squared height above the targets.
            misled=0,  # The places visited up to this update are no evidence against it.
            log_gain=0.0,
            shift=np.zeros(2),
            blamed=False,
        )

    def state(self) -> dict[str, Any]:
        return self._of.state(len(self._registry.ids)) | {"updates": self._updates, "news": self._news}

    def restore(self, state: dict[str, Any]) -> None:
        self._of.restore(state)
        self._updates = int(state["updates"])
        self._news = float(state["news"])

    def blamed(self) -> tuple[str, ...]:
        return tuple(self._registry.ids[row] for row in np.flatnonzero(self._of.blamed))

    def corrections(self) -> Corrections:
        count = len(self._registry.ids)
        return Corrections(self._of.log_gain[:count] * self._corrects, self._of.shift[:count] * self._corrects)

    def observe(self, scan: Scan, surprise: Array, novelty: Array, sources: Array, size: float) -> Corrections | None:
        """Take in m readings with their `Estimate`'s columns. Places are `size` apart. Returns any new corrections."""
        of, rows = self._of, scan.rows
        offsets = sources - scan.positions[:, :2]
        slope = self._model.sensitivity(rows, scan.values)
        of.height[rows] = self._model.channels(rows, scan.positions)[2]
        residual = -surprise
        if self._corrects and of.blamed[rows].any():
            residual += slope * (of.log_gain[rows] + self._effect(offsets, of.shift[rows], of.height[rows], size))
        reach = self._settings.most_gain * slope + 3  # The largest correction, and three standard deviations of noise.
        residual = residual.clip(-reach, reach)

        distances = np.square(of.place[rows] - offsets[:, None]).sum(axis=2)
        new = distances.min(axis=1) > size**2
        at = rows, np.where(new, of.visited[rows].argmin(axis=1), distances.argmin(axis=1))
        # Where several readings meet in one entry the last counts, as tags that travel together share their errors.
        weight = np.where(new, 0.0, of.weight[at]) + novelty
        share = novelty / weight
        self._updates += 1
        of.place[at] = np.where(new[:, None], offsets, of.place[at])
        of.visited[at] = self._updates
        of.weight[at] = np.minimum(weight, self._settings.place_memory)
        of.residual[at] = (1 - share) * of.residual[at] + share * residual
        of.slope[at] = (1 - share) * of.slope[at] + share * slope

        self._news += float(novelty.sum())
        if self._news < len(self._registry.ids):
            return None
        self._news = 0.0
        return self.corrections() if self._judge(size) else None

    def _judge(self, size: float) -> bool:
        """Blame, fit again or clear each sensor that has been heard from enough places. Returns whether any changed."""
        of, settings, count = self._of, self._settings, len(self._registry.ids)
        weights = of.weight[:count].clip(max=1)  # A place counts once, however often it was heard from.
        places = weights.sum(axis=1)
        rows = np.flatnonzero(places >= settings.fewest_places)
        if len(rows) < settings.fewest_sensors:
            return False
        weights = weights[rows] / places[rows, None]
        healthy = ~of.blamed[rows]
        if not healthy.any():
            return False
        # What the healthy sensors share is the targets' power.
        residuals = of.residual[rows] - np.median((weights * of.residual[rows]).sum(axis=1)[healthy])
        misfit = np.sqrt((weights * np.square(residuals)).sum(axis=1))
        usual = max(float(np.median(misfit)), settings.least_misfit)
        suspected = misfit > np.where(of.blamed[rows], settings.healthy, settings.suspect) * usual
        slight = (np.abs(of.log_gain[rows]) < settings.least_gain / 2) & ~of.shift[rows].any(axis=1)
        suspected &= ~(of.blamed[rows] & slight)
        if usual > settings.most_misfit or 3 * suspected.sum() > len(rows):
            return False
        cleared = rows[of.blamed[rows] & ~suspected]
        of.blamed[cleared] = False
        of.log_gain[cleared] = 0.0
        of.shift[cleared] = 0.0
        for index in sorted(np.flatnonzero(suspected), key=lambda index: -misfit[index]):
            row = rows[index]
            log_gain, shift, left = self._fit(row, residuals[index], weights[index], size)
            if not of.blamed[row]:
                trusted = of.weight[row, of.visited[row] > of.misled[row]].clip(max=1).sum()
                evidence = trusted * (misfit[index] ** 2 - left**2) / usual**2
                explains = evidence > settings.significant**2 and left < settings.explained * misfit[index]
                if not (explains and (abs(log_gain) > settings.least_gain or shift.any())):
                    continue
                # This sensor has pulled the targets off their places, which made others seem off the opposite way.
                of.misled[rows[(weights * residuals).sum(axis=1) * log_gain < 0]] = self._updates
            self._blame(row, log_gain, shift)
        return bool(len(cleared) or of.blamed[rows].any())

    def _fit(self, row: int, residuals: Array, weights: Array, size: float) -> tuple[float, Array, float]:
        """The log gain and the shift that explain a sensor's residuals best, and the misfit that they leave."""
        of, settings, used = self._of, self._settings, weights > 0
        places, slope, residuals, weights = of.place[row, used], of.slope[row, used], residuals[used], weights[used]

        def best_of(shifts: Array) -> tuple[float, Array, float]:
            rest = residuals - slope * self._effect(places, shifts[:, None], of.height[row], size)
            gains = rest @ (weights * slope) / (weights @ slope**2)
            left = np.sqrt(np.square(rest - gains[:, None] * slope) @ weights)
            return float(gains[left.argmin()]), shifts[left.argmin()], float(left.min())

        staying = best_of(np.zeros((1, 2)))
        if len(places) < settings.fewest_to_move:
            return staying
        reach = settings.most_shift * size
        coarse = best_of(reach * _GRID)[1]
        moving = best_of((coarse + reach / 6 * _GRID).clip(-reach, reach))
        enough = 1.0 if of.shift[row].any() else settings.explained
        return moving if moving[2] < enough * staying[2] and np.hypot(*moving[1]) > size / 2 else staying

    def _effect(self, places: Array, shift: Array, height: Array, size: float) -> Array:
        """The change of the log signal from these places when the sensor is shifted."""
        blur = height + (size / 2) ** 2  # A place has a width, so none is right on top of the sensor.
        moved, stated = (np.sqrt(np.square(offset).sum(axis=-1) + blur) for offset in (places - shift, places))
        return self._model.law.log_decay(moved) - self._model.law.log_decay(stated)  # type: ignore[no-any-return]

    def _blame(self, row: int | np.intp, log_gain: float, shift: Array) -> None:
        of, name = self._of, self._registry.ids[row]
        outcome = "relearning it" if self._corrects else "sensors.relearn is false, so it is left as it is"
        if shift.any() and not of.shift[row].any():
            message = f"sensor {name} hears as if it had been moved by ({shift[0]:.2g}, {shift[1]:.2g})"
            self._faults.report("sensor moved", f"{message}; {outcome}")
        elif not of.blamed[row]:
            how = f"{abs(DB * log_gain):.0f} dB {'more' if log_gain > 0 else 'less'}"
            self._faults.report("sensor changed", f"sensor {name} hears about {how} than calibrated; {outcome}")
        of.blamed[row] = True
        of.log_gain[row] = np.clip(log_gain, -self._settings.most_gain, self._settings.most_gain)
        of.shift[row] = shift
