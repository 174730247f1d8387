"""How far the site reaches, as the parameters and the sensors' positions tell."""

from typing import Any

import numpy as np

from kviff_ros.core.area import Area
from kviff_ros.core.readings import Array, Mask
from kviff_ros.parameters.parameters import Parameters

_FAR = 100.0  # site sizes
_NEVER_FAR = 1e4  # So that one parked receiver, whose fix jitters by centimetres, does not set the size of the site.
_ENOUGH = 8  # distinct positions, to trust what they span


@np.errstate(over="ignore")
def far_off(positions: Array) -> Mask:
    """Which of (n, 2 or 3) positions are not finite or nowhere near the others, like a GPS fix at 0°, 0°."""
    bad = ~(np.abs(positions[:, :2]).max(axis=1) < 1e15)
    distinct = np.unique(positions[~bad, :2], axis=0)
    if len(distinct) < 3:
        return bad
    centre = np.median(distinct, axis=0)
    usual = np.median(np.hypot(*(distinct - centre).T))
    return bad | (np.hypot(*(positions[:, :2] - centre).T) > max(_FAR * usual, _NEVER_FAR))


def place_size(positions: Array, sensors: int | None = None) -> float:
    """How far apart two positions must be to count as two places: a third of the sensors' usual spacing.

    It is 0 where the (n, 2 or 3) positions do not tell. They may be only the corners of an area with so many `sensors`.
    """
    known = positions[~far_off(positions), :2]
    return float(np.hypot(*np.ptp(known, axis=0)) / np.sqrt(sensors or len(known)) / 3) if len(known) else 0.0


class Extent:
    """Keeps the `area`: the one given, or else one that grows with the places that sensors report from."""

    def __init__(self, parameters: Parameters, declared: Array) -> None:
        self._places = declared[~far_off(declared), :2]
        self._fixed = bool(parameters.area)
        self._trusted = self._fixed or len(self._places) > 0
        self._last: tuple[bytes, Mask] = (b"", np.zeros(0, bool))
        self.area: Area | None = Area.around(self._places) if len(self._places) else None
        if self._fixed:
            self.area = Area(*np.reshape(parameters.area, (2, 2)))

    def state(self) -> dict[str, Any]:
        return {"places": self._places.copy(), "trusted": self._trusted}

    def restore(self, state: dict[str, Any]) -> None:
        self._places = np.array(state["places"], float).reshape(-1, 2)
        self._trusted = self._fixed or bool(state["trusted"])
        if len(self._places) and not self._fixed:
            self.area = Area.around(self._places)

    def strays(self, positions: Array) -> Mask:
        """Which of (m, 3) positions cannot be on this site. The rest are taken into it."""
        if positions.tobytes() != self._last[0]:  # Most networks stand still.
            bad = self._judge(positions[:, :2]) | ~(np.abs(positions[:, 2]) < 1e9)
            self._last = (positions.tobytes(), bad)
        return self._last[1]

    @np.errstate(over="ignore")
    def _judge(self, xy: Array) -> Mask:
        # Tags repeat each sensor thousands of times. As complex numbers, the distinct places are quick to find.
        distinct, where = np.unique(np.ascontiguousarray(xy).view(complex)[:, 0], return_inverse=True)
        places = np.vstack([self._places, distinct.view(float).reshape(-1, 2)])
        if self.area is not None and self._trusted:
            bad = ~(np.hypot(*(places - self.area.centre).T) < max(_FAR * self.area.diagonal, _NEVER_FAR))
        else:  # Too little is known of the site, so the positions judge each other.
            bad = far_off(places)
        if not self._fixed and not bad.all():
            good = np.unique(places[~bad], axis=0)
            self._trusted |= len(good) >= _ENOUGH
            self._places = np.stack([good.min(axis=0), good.max(axis=0)]) if self._trusted else good
            self.area = Area.around(good)
        return bad[len(bad) - len(distinct) :][where]
