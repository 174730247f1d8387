"""Watching each sensor over time: silent, stuck, clipped, or at odds with the others."""

from typing import Any

import numpy as np

from kviff_ros.core.faults import Faults
from kviff_ros.core.readings import Array, Index, Mask
from kviff_ros.core.scan import Scan
from kviff_ros.intake.sensors.registry import Records, SensorRegistry

_MISSED = 3.5  # A sensor is silent after so many of its usual gaps, if that is longer than `sensors.timeout`.
_RHYTHM_MEMORY = 20.0  # The usual gap is the longest recent one, which fades over so many of its lengths.
_CHANCE = 1e-6  # A run of equal values that is less likely than this is no coincidence.
_SURPRISING = 3.5  # Standard deviations from which a reading contradicts the others.
# A tag at rest may repeat a whole dBm for hours, and a phone its last Wi-Fi scan. So a sensor of tags is stuck only if
# it gave one value for many readings, from many cells of the site.
_LONG_RUN = 24
_MANY_CELLS = 8
_CELLS = 8  # Cells are told apart within a square of so many a side.


class SensorMonitor:
    """Its times are on a clock that all but stands still while the whole network pauses, which is no sensor's fault."""

    def __init__(self, registry: SensorRegistry, timeout: float, faults: Faults) -> None:
        self._registry, self._timeout, self._faults = registry, timeout, faults
        self._stamp = np.nan
        self._clock = 0.0
        self._expected: frozenset[str] | None = None
        self._of = Records(
            spoke=0.0,  # When it last said anything.
            gave=np.nan,  # When it last gave a usable value.
            rhythm=0.0,  # Its usual gap, once it has had one.
            last=np.nan,  # Its last value,
            repeats=0.0,  # how often it has repeated that,
            cells=np.zeros(_CELLS**2, bool),  # and where the tags were meanwhile.
            changes=0.0,  # How often its value has changed,
            chance_repeats=0.0,  # and how often it repeated while it was not stuck.
            highest=-np.inf,
            ceiling=np.nan,  # The value at which it clips.
            discord=0.0,  # The share of its recent readings that the others contradicted.
            stuck=False,
            odd=False,
        )

    def state(self) -> dict[str, Any]:
        return self._of.state(len(self._registry.ids)) | {"times": np.array([self._stamp, self._clock])}

    def restore(self, state: dict[str, Any]) -> None:
        self._of.restore(state)
        self._stamp, self._clock = state["times"].tolist()

    def hear(self, scan: Scan) -> None:
        """Note who spoke, and learn each one's rhythm."""
        of = self._of
        if scan.time > self._stamp:
            self._clock += min(scan.time - self._stamp, self._timeout / 2)
        self._stamp = scan.time
        self._expected = None
        of.spoke[scan.rows] = self._clock
        rows = np.flatnonzero(np.bincount(scan.rows[np.isfinite(scan.values)]))
        rhythm = of.rhythm[rows]
        # An outage of one sensor is no rhythm, so a gap counts only as far as the sensor was waited for.
        gap = np.minimum(np.fmax(self._clock - of.gave[rows], 0.0), _MISSED * np.maximum(rhythm, self._timeout))
        of.rhythm[rows] = np.maximum(gap, rhythm - gap / _RHYTHM_MEMORY)
        of.gave[rows] = self._clock

    def expected(self) -> frozenset[str]:
        """The sensors that a whole scan has."""
        if self._expected is None:
            recent = self._of.spoke[: len(self._registry.ids)] >= self._clock - self._timeout
            self._expected = frozenset(self._names(recent))
        return self._expected

    def silent(self) -> tuple[str, ...]:
        """Judged by each sensor's own rhythm, or by the others' until it has one."""
        count = len(self._registry.ids)
        rhythm = self._of.rhythm[:count]
        usual = np.median(rhythm[rhythm > 0]) if rhythm.any() else self._timeout
        patience = np.maximum(_MISSED * np.where(rhythm > 0, rhythm, usual), self._timeout)
        quiet = self._clock - np.nan_to_num(self._of.gave[:count]) > patience
        # A point without an id is named after its place. When it is heard no more, it has most likely moved on.
        return tuple(name for name in self._names(quiet) if not name.startswith("("))

    def faulty(self) -> tuple[str, ...]:
        """Stuck, or clipped at some time, or at odds with the others of late."""
        return self._names(self._of.stuck | self._of.odd | ~np.isnan(self._of.ceiling))

    def unstuck(self, scan: Scan) -> Mask:
        """Which of the readings are finite and come from a sensor that is not stuck. The stuck ones are reported."""
        usable = np.isfinite(scan.values)
        rows, values = scan.rows[usable], scan.values[usable]
        if len(rows):
            (self._follow_sums if scan.owners is None else self._follow_tags)(rows, values)
        stuck = self._of.stuck[rows]
        if stuck.any():
            first = stuck.argmax()
            message = f"sensor {self._registry.ids[rows[first]]} is stuck or clipped at {values[first]:g}; left out"
            self._faults.report("stuck sensor", message, int(stuck.sum()))
            usable[usable] = ~stuck
        return usable

    def note_sources(self, rows: Index, sources: Array, cell: float) -> None:
        """Note the (m, 2) positions of the tags that these sensors have just heard."""
        column, line = (np.floor(sources / cell) % _CELLS).astype(np.intp).T
        self._of.cells[rows, column * _CELLS + line] = True

    def judge(self, scan: Scan, surprise: Array) -> None:
        """Note which sensors of summed signals the others contradicted. If many misfit, the fault is not theirs."""
        of = self._of
        off = np.abs(surprise) > _SURPRISING
        if 4 * off.sum() > len(off):
            return
        of.discord[scan.rows] = 0.85 * of.discord[scan.rows] + 0.15 * off
        odd = of.discord[scan.rows] > np.where(of.odd[scan.rows], 0.2, 0.5)
        for row in scan.rows[odd & ~of.odd[scan.rows]]:
            self._faults.report("odd sensor", f"sensor {self._registry.ids[row]} keeps contradicting the others")
        of.odd[scan.rows] = odd

    def _runs(self, rows: Index, values: Array) -> tuple[Index, Mask]:
        """Count each sensor's repeats. Returns the distinct rows, and which of them gave only their last value."""
        of = self._of
        counts = np.bincount(rows)
        heard = np.flatnonzero(counts)
        same = np.bincount(rows, values != of.last[rows])[heard] == 0
        of.repeats[heard] = np.where(same, of.repeats[heard] + counts[heard], 0)
        of.last[rows] = values
        return heard, same

    def _follow_tags(self, rows: Index, values: Array) -> None:
        of = self._of
        rows, same = self._runs(rows, values)
        of.cells[rows[~same]] = False
        of.stuck[rows] = (of.repeats[rows] >= _LONG_RUN) & (of.cells[rows].sum(axis=1) >= _MANY_CELLS)

    def _follow_sums(self, rows: Index, values: Array) -> None:
        of, count = self._of, len(self._registry.ids)
        last, repeats = of.last[:count].copy(), of.repeats[:count].copy()
        rows, same = self._runs(rows, values)
        last, repeats, values, was_stuck = last[rows], repeats[rows], of.last[rows], of.stuck[rows]
        of.changes[rows] += ~same
        of.chance_repeats[rows] += repeats * (~same & (~was_stuck | (repeats == 1)))
        # A sensor that leaves its stuck value and never passes it is clipped there: next time it is known at once.
        left = was_stuck & ~same & (repeats > 1) & (last >= of.highest[rows])
        ceiling = np.where(left, last, of.ceiling[rows])
        of.ceiling[rows] = np.where(values > ceiling, np.nan, ceiling)
        of.highest[rows] = np.maximum(of.highest[rows], values)
        if same.any() or of.stuck.any() or not np.isnan(of.ceiling[:count]).all():
            of.stuck[rows] = self._repeating(rows) | (was_stuck & same) | self._at_ceiling(rows, values)

    def _at_ceiling(self, rows: Index, values: Array) -> Mask:
        """Sensors of one make clip at one value, so the highest reading of all need only prove a ceiling once."""
        of = self._of
        top = of.highest.max()
        shared = top in of.ceiling or top in of.last[of.stuck]
        return (values == of.ceiling[rows]) | (shared & (values == top))

    def _repeating(self, rows: Index) -> Mask:
        """Which sensors have repeated one value for too long.

        Whole dBm and counts repeat by chance, and everything repeats in a still, noise-free scene. So a run is
        proof enough only where repeats have been rare; elsewhere the other sensors must contradict it too.
        """
        of = self._of
        runs = of.repeats[rows]
        repeats, changes = of.chance_repeats.sum(), of.changes.sum()
        unrounded = np.abs(of.last[rows] - of.last[rows].round(2)) > 1e-5 * np.abs(of.last[rows]).clip(max=1)
        continuous = not repeats and changes >= 40 and 2 * unrounded.sum() > len(rows)
        usual = 0.0 if continuous else (repeats + 1) / (changes + 1)
        chance = np.maximum(usual, of.chance_repeats[rows] / of.changes[rows])
        telling = (chance < 0.02) & (2 * np.count_nonzero(of.repeats) < np.count_nonzero(of.changes))
        return telling & (runs > 0) & (chance.clip(max=1) ** runs < _CHANCE) | (runs >= 8) & of.odd[rows]

    def _names(self, chosen: Mask) -> tuple[str, ...]:
        return tuple(map(self._registry.ids.__getitem__, np.flatnonzero(chosen).tolist()))
