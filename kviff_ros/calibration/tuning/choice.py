"""Chooses the motion and the noise by how the tracker does with them on held-out stretches."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

from kviff_ros.calibration.fitting.search import descend
from kviff_ros.calibration.fitting.sensor_model import rounded
from kviff_ros.calibration.tuning.motion_fit import MotionFit
from kviff_ros.calibration.tuning.outcome import Outcome
from kviff_ros.core.readings import Array

_HONEST = 0.9  # A walk has too few independent errors to tell this from 0.95.
_CAUTIOUS = 0.97
_WIDEST = 3.0  # Past this factor the tracker is lost, not overconfident.
_CLEAR = 0.06  # A change must lower the error by this share. Less may be luck.
SPARE_STRENGTH = 1.0  # 4 dB, so that a transmitter 8 dB off is no surprise
_MOST_SHARE = 0.9  # of the noise that belongs to the place


@dataclass(frozen=True)
class Choice:
    """Settings to try.

    Attributes:
        widening: The factor on all noise. The filter takes errors to be independent, so where they last for several
            readings it needs larger ones. Scaling the motion too widens the ellipses and leaves the tracks alone.
        fading: For the tag estimator, which models errors that last and needs no widening.
    """

    motion: MotionFit
    strength_std: float
    widening: float = 1.0
    fading: tuple[float, ...] = ()

    def values(self, noise: Array) -> dict[str, Any]:
        return {
            **self.motion.values(self.widening),
            "sensors.noise": rounded(noise * self.widening, 3),
            "targets.strength_std": rounded(self.strength_std, 2),
            **({"sensors.fading": list(self.fading)} if self.fading else {}),
        }


def tune(
    motion_fits: list[MotionFit],
    strength_std: float,
    memory: float,
    attempt: Callable[[Choice], Outcome],
    moved: bool = True,
) -> tuple[Choice, Outcome]:
    """Start from what the walk itself measures, and depart from that only for a clear reason.

    Args:
        motion_fits: The motion models to consider, the likeliest first.
        memory: How many successive readings of a sensor are worth one independent reading.
        moved: Whether the targets did. If not, a trial would favour a motion without noise.
    """
    # A filter that averaged for ever would need the square root. One that follows a target forgets, and needs less.
    outcome, widening = cache(attempt), min(memory ** (1 / 3), _WIDEST)
    first, *others = (Choice(motion, strength_std, widening) for motion in motion_fits)
    if not outcome(first).updates:
        return first, outcome(first)
    best = _with_best_motion_noise(first, outcome) if moved else first
    for other in others:
        if outcome(other).cost < outcome(best).cost - _CLEAR:
            best = _with_best_motion_noise(other, outcome)
    # The next source may be louder or quieter. That is allowed for, unless it costs accuracy.
    other = replace(best, strength_std=max(strength_std, SPARE_STRENGTH))
    if outcome(other).cost < outcome(best).cost + _CLEAR:
        best = other
    best = _honest(best, outcome)  # Last, so that the sensors are not blamed for a poor motion model.
    return best, outcome(best)


def honest_fading(choice: Choice, attempt: Callable[[Choice], Outcome], mapped: bool = True) -> tuple[Choice, Outcome]:
    """If the ellipses are too small, errors last longer than was measured: count more of them as the place's own.

    If they are needlessly large and there is a map, count fewer, which makes more of it.
    """
    outcome = attempt(choice)
    if mapped and choice.fading and outcome.updates and outcome.held() > _CAUTIOUS:
        bolder = replace(choice, fading=tuple(rounded(part / 1.5, 2) for part in choice.fading))
        tried = attempt(bolder)
        return (bolder, tried) if tried.held() >= _HONEST and tried.cost < outcome.cost else (choice, outcome)
    for _ in range(2):
        if not choice.fading or not outcome.updates or outcome.held() >= _HONEST:
            break
        share, distance = choice.fading
        fading = round(max(share + (_MOST_SHARE - share) / 4, share), 2), rounded(1.5 * distance, 2)
        if (tried := attempt(replace(choice, fading=fading))).cost >= outcome.cost:
            break
        choice, outcome = replace(choice, fading=fading), tried
    return choice, outcome


def _with_best_motion_noise(choice: Choice, outcome: Callable[[Choice], Outcome]) -> Choice:
    """Double or halve the motion noise. Halving is charged for, as it loses a target that is faster than this one."""
    powers = range(-5, 3)
    ladder = [
        replace(choice, motion=replace(choice.motion, noise=choice.motion.noise * 2.0**power)) for power in powers
    ]

    def cost(rung: int) -> float:
        return outcome(ladder[rung]).cost + 1.5 * _CLEAR * max(-powers[rung], 0)

    (best,) = descend(cost, (powers.index(0),), (len(ladder),), _CLEAR)
    return ladder[best]


def _honest(choice: Choice, outcome: Callable[[Choice], Outcome]) -> Choice:
    """Widen the noise as far as the 95% ellipses need to hold the truth."""
    tried, widening = outcome(choice), choice.widening
    if tried.held() < _HONEST:
        while widening < _WIDEST and tried.held(widening / choice.widening) < _HONEST + 0.03:
            widening *= 1.07
    return replace(choice, widening=min(widening, _WIDEST))
