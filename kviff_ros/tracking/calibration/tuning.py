"""Chooses the motion and the noise by how the tracker does with them on held-out stretches."""

from bisect import bisect_left
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from kviff_ros.tracking.calibration.search import descend
from kviff_ros.tracking.calibration.sensor_model import rounded
from kviff_ros.tracking.calibration.trial import Outcome
from kviff_ros.tracking.readings import Array

_HONEST = (0.92, 0.97)  # A walk has too few independent errors to tell these from 0.95.
_WIDENINGS = tuple(np.geomspace(1, 3, 24).tolist())  # Past the last, the tracker is lost and not overconfident.
_CLEAR = 0.06  # A change must lower the error by this share. Less may be luck, or hold only at this walk's pace.
_MOTION_FACTORS = tuple(2.0 ** np.arange(-5, 3))
_SPARE_STRENGTH = 0.7  # 3 dB


@dataclass(frozen=True)
class Choice:
    """Settings to try.

    Attributes:
        widening: The factor on all noise. The filter takes errors to be independent, so where they last for several
            readings it needs larger ones. Scaling the motion too widens the ellipses and leaves the tracks alone.
    """

    model: str
    motion_noise: float
    strength_std: float
    widening: float = 1.0

    def values(self, noise: Array) -> dict[str, Any]:
        return {
            "motion.model": self.model,
            "motion.noise": rounded(self.motion_noise * self.widening, 3),
            "sensors.noise": rounded(noise * self.widening, 3),
            "targets.strength_std": rounded(self.strength_std, 2),
        }


def tune(
    motions: Mapping[str, float], strength_std: float, attempt: Callable[[Choice], Outcome]
) -> tuple[Choice, Outcome]:
    """Start from what the walk itself measures, and depart from that only for a clear reason.

    Args:
        motions: The noise that the true paths show under each motion model to consider, the plainest first.
    """
    outcome = cache(attempt)
    first, *others = (Choice(model, noise, strength_std) for model, noise in motions.items())
    if not outcome(first).updates:
        return first, outcome(first)
    best = _with_best_motion_noise(_honest(first, outcome), outcome)
    for other in others:
        other = replace(other, widening=best.widening)
        if outcome(other).cost < outcome(best).cost - _CLEAR:
            best = _with_best_motion_noise(other, outcome)
    # The next source may be louder or quieter than the one carried. Allow for that wherever it costs nothing.
    spare = replace(best, strength_std=max(strength_std, _SPARE_STRENGTH))
    if strength_std > 0.1 and outcome(spare).cost < outcome(best).cost + _CLEAR:
        best = spare
    best = _honest(best, outcome)
    return best, outcome(best)


def _with_best_motion_noise(choice: Choice, outcome: Callable[[Choice], Outcome]) -> Choice:
    ladder = [replace(choice, motion_noise=choice.motion_noise * factor) for factor in _MOTION_FACTORS]
    (best,) = descend(lambda rung: outcome(ladder[rung]).cost, (_MOTION_FACTORS.index(1),), (len(ladder),), _CLEAR)
    return ladder[best]


def _honest(choice: Choice, outcome: Callable[[Choice], Outcome]) -> Choice:
    """Widen the noise, never below what was measured, until the 95% ellipses hold the truth about that often."""
    tried = outcome(choice)
    if _HONEST[0] <= tried.held() <= _HONEST[1]:
        return choice
    enough = bisect_left(_WIDENINGS[:-1], 0.94, key=lambda widening: tried.held(widening / choice.widening))
    return replace(choice, widening=_WIDENINGS[enough])
