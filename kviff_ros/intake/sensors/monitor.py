"""Watching each sensor over time: silent, stuck, clipped, or at odds with the others."""

import numpy as np
from numpy.typing import NDArray

from kviff_ros.core import limits
from kviff_ros.core.faults import Faults
from kviff_ros.core.readings import Array
from kviff_ros.core.scan import Scan
from kviff_ros.intake.sensors.registry import SensorRegistry

_CHANCE = 1e-6  # A run of equal values that is less likely than this is no coincidence.
_SURPRISING = 3.5  # standard deviations


class SensorMonitor:
    """Per-sensor records, by layout row."""

    def __init__(self, registry: SensorRegistry, timeout: float, faults: Faults) -> None:
        self._registry, self._timeout, self._faults = registry, timeout, faults
        self._now = np.nan
        self._spoke, self._gave = np.full((2, limits.SENSORS), np.nan)  # When: anything, and a usable value.
        self._last, self._ceiling = np.full((2, limits.SENSORS), np.nan)
        self._highest = np.full(limits.SENSORS, -np.inf)
        self._repeats, self._discord = np.zeros((2, limits.SENSORS))
        self._stuck, self._odd = np.zeros((2, limits.SENSORS), bool)
        self._changes, self._chance_repeats = np.zeros((2, limits.SENSORS))
        self._any_flagged = self._paused = False

    def hear(self, scan: Scan) -> None:
        """Note who spoke. A pause of the whole network is not held against any one sensor."""
        gap = scan.time - self._now
        if np.isnan(gap):
            self._spoke[: len(self._registry.ids)] = self._gave[: len(self._registry.ids)] = scan.time
        elif abs(gap) > self._timeout:
            # Where pauses are the rule, as with a tag that sleeps, a sensor may miss a few of its turns.
            skipped = gap - self._timeout / (8 if self._paused else 2)
            self._spoke, self._gave = self._spoke + skipped, self._gave + skipped
        if abs(gap) > self._timeout / 4:
            self._paused = abs(gap) > self._timeout
        self._now = self._spoke[scan.rows] = scan.time
        self._gave[scan.rows[np.isfinite(scan.values)]] = scan.time

    def expected(self) -> NDArray[np.intp]:
        """The rows that a whole scan has."""
        return np.flatnonzero(self._spoke[: len(self._registry.ids)] >= self._now - self._timeout)

    def silent(self) -> tuple[str, ...]:
        quiet = self._gave[: len(self._registry.ids)] < self._now - self._timeout
        # A point without an id is named after its place. When it is heard no more, it has most likely moved on.
        return tuple(name for name in self._names(quiet) if not name.startswith("("))

    def faulty(self) -> tuple[str, ...]:
        """Stuck, or clipped at some time, or at odds with the others of late."""
        return self._names(self._stuck | self._odd | ~np.isnan(self._ceiling))

    def without_stuck(self, scan: Scan) -> Scan:
        rows, values = scan.rows, scan.values
        same = values == self._last[rows]
        self._changes[rows] += ~same
        self._chance_repeats[rows] += self._repeats[rows] * (~same & (~self._stuck[rows] | (self._repeats[rows] == 1)))
        if self._any_flagged:
            # A sensor that leaves its stuck value and never passes it is clipped there: next time it is known at once.
            left = rows[
                self._stuck[rows] & ~same & (self._repeats[rows] > 1) & (self._last[rows] >= self._highest[rows])
            ]
            self._ceiling[left] = self._last[left]
            self._ceiling[rows[values > self._ceiling[rows]]] = np.nan
        self._highest[rows] = np.maximum(self._highest[rows], values)
        self._last[rows], self._repeats[rows] = values, np.where(same, self._repeats[rows] + 1, 0)

        if not (same.any() or self._any_flagged):
            return scan
        stuck = self._repeating(rows) | (self._stuck[rows] & same) | self._at_ceiling(rows, values)
        self._stuck[rows] = stuck
        self._any_flagged = bool(self._stuck.any() or not np.isnan(self._ceiling).all())
        if stuck.any():
            first = stuck.argmax()
            message = f"sensor {self._registry.ids[rows[first]]} is stuck or clipped at {values[first]:g}; left out"
            self._faults.report("stuck sensor", message, int(stuck.sum()))
        return scan.only(~stuck)

    def judge(self, scan: Scan, surprise: Array) -> None:
        """Note which sensors the others contradicted. If many misfit, the fault is not theirs."""
        off = np.abs(surprise) > _SURPRISING
        if 4 * off.sum() > len(off):
            return
        discord = self._discord[scan.rows] = 0.85 * self._discord[scan.rows] + 0.15 * off
        odd = discord > np.where(self._odd[scan.rows], 0.2, 0.5)
        for row in scan.rows[odd & ~self._odd[scan.rows]]:
            self._faults.report("odd sensor", f"sensor {self._registry.ids[row]} keeps contradicting the others")
        self._odd[scan.rows] = odd

    def _at_ceiling(self, rows: NDArray[np.intp], values: Array) -> NDArray[np.bool_]:
        """Sensors of one make clip at one value, so the highest reading of all need only prove a ceiling once."""
        top = self._highest.max()
        shared = top in self._ceiling or top in self._last[self._stuck]
        return (values == self._ceiling[rows]) | (shared & (values == top))

    def _repeating(self, rows: NDArray[np.intp]) -> NDArray[np.bool_]:
        """Which sensors have repeated one value for too long.

        Whole dBm and counts repeat by chance, and everything repeats in a still, noise-free scene. So a run is
        proof enough only where repeats have been rare; elsewhere the other sensors must contradict it too.
        """
        runs = self._repeats[rows]
        repeats, changes = self._chance_repeats.sum(), self._changes.sum()
        continuous = not repeats and changes >= 40 and 2 * np.count_nonzero(self._last[rows] % 0.25) > len(rows)
        usual = 0.0 if continuous else (repeats + 1) / (changes + 1)
        chance = np.maximum(usual, self._chance_repeats[rows] / self._changes[rows])
        telling = (chance < 0.02) & (2 * np.count_nonzero(self._repeats) < np.count_nonzero(self._changes))
        return telling & (runs > 0) & (chance.clip(max=1) ** runs < _CHANCE) | (runs >= 8) & self._odd[rows]

    def _names(self, chosen: NDArray[np.bool_]) -> tuple[str, ...]:
        return tuple(self._registry.ids[row] for row in np.flatnonzero(chosen))
