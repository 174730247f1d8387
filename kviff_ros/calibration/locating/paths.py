"""Draws the targets' paths, given the law: the expectation step."""

import numpy as np

from kviff_ros.calibration.fitting import residuals
from kviff_ros.calibration.fitting.law import Law
from kviff_ros.calibration.locating.grid import Cells, RandomWalk, Single
from kviff_ros.calibration.locating.steps import Steps
from kviff_ros.core.readings import Array
from kviff_ros.models.signal_law import SignalLaw

_TAILS = 6.0  # Student's degrees of freedom: a fade or a passer-by must not throw the path.
_CHUNK = 1 << 16  # readings × cells at a time, which stay in the processor's cache
_SWEEPS = 12  # of the polish, whose proposals shrink from a cell's side to a hundredth of it


class PathSampler:
    """A Gibbs sampler: each target's whole path is drawn on the grid, given the others', and then polished off it.

    Attributes:
        paths: (T, K, 2) the latest draw.
        evidence: The log-likelihood of the readings at the latest draw, with the last target's path summed out.
    """

    def __init__(self, steps: Steps, cells: Cells, count: int) -> None:
        self._steps, self._cells, self._rng = steps, cells, np.random.default_rng(0)
        self.walk = RandomWalk(cells, 1.5 * cells.side)
        self.paths = self._rng.uniform(cells.area.low, cells.area.high, (len(steps), count, 2))
        self.evidence, self._draws = -np.inf, 0

    def draw(self, law: Law, noise: Array, weight: float) -> None:
        """Args: weight: What a reading counts for, as errors that last tell less than independent ones."""
        steps, self._draws = self._steps, self._draws + 1
        for target in range(self.paths.shape[1]):
            likelihoods, scale = self._likelihoods(law, noise, weight, target)
            beliefs, evidence = self.walk.filtered(likelihoods, steps.gaps)
            if not target:  # The steps' spread climbs the evidence, one rung up or down at each draw.
                spread = self.walk.spread * 1.25 ** (-1) ** self._draws
                other = RandomWalk(self._cells, max(spread, 0.4 * self._cells.side))
                if (tried := other.filtered(likelihoods, steps.gaps))[1] > evidence:
                    self.walk, (beliefs, evidence) = other, tried
            self.paths[:, target] = self.walk.drawn(beliefs, steps.gaps, self._rng)
            self.evidence = (evidence + scale) / weight

    def polish(self, law: Law, noise: Array, weight: float) -> None:
        """Metropolis moves of every other step at once, for readings that fix a place more finely than the grid."""
        steps, paths, area = self._steps, self.paths, self._cells.area
        stiffness = np.append(np.where(steps.gaps, 0.5 / self.walk.spread**2 / steps.gaps.clip(1), 0), 0)

        def misfit(paths: Array) -> Array:
            dataset = steps.at(paths)
            z = residuals.errors(dataset, law.amplitudes(dataset)) / noise[dataset.sensors]
            sums = np.bincount(steps.step_of, np.log1p(z**2 / _TAILS)).astype(np.float64)
            return weight * (_TAILS + 1) / 2 * sums

        def strain(path: Array) -> Array:
            links = stiffness * np.concatenate([[0], (np.diff(path, axis=0) ** 2).sum(axis=1), [0]])
            return links[:-1] + links[1:]

        now = misfit(paths)
        for sweep, size in enumerate(np.geomspace(0.5, 0.01, _SWEEPS).repeat(2) * self._cells.side):
            for target in range(paths.shape[1]):
                moved = paths.copy()
                moved[sweep % 2 :: 2, target] += self._rng.normal(0, size, moved[sweep % 2 :: 2, target].shape)
                then = misfit(moved)
                rise = then - now + strain(moved[:, target]) - strain(paths[:, target])
                taken = (rise < self._rng.exponential(size=len(rise))) & (moved != paths).any(axis=(1, 2))
                taken &= ((moved[:, target] >= area.low) & (moved[:, target] <= area.high)).all(axis=1)
                paths[taken], now[taken] = moved[taken], then[taken]

    def _likelihoods(self, law: Law, noise: Array, weight: float, target: int) -> tuple[Single, float]:
        """(T, C) the likelihood of one target's being in each cell, and the logarithm of the factor taken out."""
        steps, cells, dataset = self._steps, self._cells, self._steps.at(self.paths)
        signals = law.signals(dataset)
        rest = signals.sum(axis=1) - signals[:, target] + law.backgrounds[dataset.sensors]
        # Lengths count in `reach` and amplitudes in the target's own at that distance, which single precision can hold.
        unit = np.exp(law.levels[dataset.sensors] + law.log_strengths[dataset.source_of[:, target]])
        decay = SignalLaw(law.exponent, law.offset / law.reach)
        places, place_of = np.unique(dataset.origins, axis=0, return_inverse=True)
        x, y = ((cells.centres - cells.area.centre) / law.reach).astype(np.float32).T
        places = ((places - [*cells.area.centre, law.height]) / law.reach).astype(np.float32)
        deviation = noise[dataset.sensors]

        totals = np.empty((len(steps), len(x)), np.float32)
        each = max(_CHUNK * len(steps) // (len(dataset) * len(x)), 1)
        for first in range(0, len(steps), each):
            starts = steps.starts[first : first + each + 1]
            rows = slice(starts[0], starts[-1])
            used, which = np.unique(place_of.ravel()[rows], return_inverse=True)
            at = places[used, :, None]
            # Within a cell a target is never right on top of a sensor.
            squares = (x - at[:, 0]) ** 2 + (y - at[:, 1]) ** 2 + (at[:, 2] ** 2 + (cells.side / law.reach) ** 2 / 6)
            own = decay.received((1 + decay.offset) ** law.exponent, np.sqrt(squares))[which]
            z = _standardised(dataset.scale, own, unit[rows], rest[rows], dataset.values[rows], deviation[rows])
            totals[first : first + each] = np.add.reduceat(np.log1p(z * z / _TAILS), starts[:-1] - starts[0])
        totals *= np.float32(weight * (_TAILS + 1) / 2)
        least = totals.min(axis=1, keepdims=True)
        scale = -least.sum(dtype=float) - weight * np.log(deviation).sum()
        return np.exp((least - totals).clip(-27)), float(scale)


def _standardised(scale: str, own: Single, unit: Array, rest: Array, values: Array, deviation: Array) -> Single:
    """(m, C) errors in standard deviations, of m readings whose amplitudes are unit · own + rest."""

    def column(numbers: Array) -> Single:
        return numbers.clip(-1e12, 1e12).astype(np.float32)[:, None]

    if scale == "db":
        levels = np.log(own + column(rest / unit))
        return (levels - column(values / residuals.DB - np.log(unit))) * column(residuals.DB / deviation)
    if scale == "counts":  # Anscombe's root makes Poisson noise even.
        roots = np.sqrt(own * column(unit) + column(rest + 3 / 8))
        return (roots - column(np.sqrt(values + 3 / 8))) * column(2 / deviation)
    return (own * column(unit / deviation) + column((rest - values) / deviation)).clip(-1e12, 1e12)
