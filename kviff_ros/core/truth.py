"""True positions, for calibration and for scores. A tracker never sees them."""

from dataclasses import dataclass

import numpy as np

from kviff_ros.core.readings import Array


@dataclass(frozen=True, eq=False)
class Path:
    """One target's true positions: (n,) rising times and (n, 2) points.

    `stops` is (n / 2, 2) the times from and to which it stood still, if that is all that is known of it; they are
    infinite for a target that never moves. `times` and `positions` then hold each stop's two ends.

    `floors` and `rooms` have a name for each of `times`, if the file has such a column. Where only the room is known,
    the position is NaN.
    """

    times: Array
    positions: Array
    stops: Array | None = None
    floors: tuple[str, ...] | None = None
    rooms: tuple[str, ...] | None = None

    @classmethod
    def of_stops(cls, stops: Array, places: Array) -> "Path":
        """From (k, 2) start and end times in order, and the (k, 2) places."""
        return cls(stops.ravel(), places.repeat(2, axis=0), stops)

    def at(self, times: Array) -> Array:
        """Interpolate to (t, 2); NaN before the path, after it, and well inside a gap, where the target is absent."""
        if self.stops is not None:
            stop = (np.searchsorted(self.stops[:, 0], times, "right") - 1).clip(0)
            there = (self.stops[stop, 0] <= times) & (times <= self.stops[stop, 1])
            return np.where(there[:, None], self.positions[2 * stop], np.nan)
        usual = float(np.median(np.diff(self.times))) if len(self.times) > 1 else 0.0
        after = np.searchsorted(self.times, times).clip(0, len(self.times) - 1)
        before = (after - 1).clip(0)
        nearest = np.minimum(np.abs(self.times[after] - times), np.abs(self.times[before] - times))
        # Stamps that come in bursts have a tiny median step, so a gap must also be long in absolute terms.
        bridged = self.times[after] - self.times[before] <= max(5 * usual, 2.0)
        inside = (times >= self.times[0]) & (times <= self.times[-1])
        known = (inside & bridged) | (nearest <= max(usual / 4, 1e-6))
        points = np.stack([np.interp(times, self.times, self.positions[:, axis]) for axis in (0, 1)], axis=1)
        return np.where(known[:, None], points, np.nan)


Truth = dict[str, Path]
"""Each target's path by its name."""
