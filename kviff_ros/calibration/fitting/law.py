"""The signal law, gain · Σ strength / (r + offset)^exponent + background, and its robust fit."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from kviff_ros.calibration.data.dataset import Dataset
from kviff_ros.calibration.fitting import residuals
from kviff_ros.core.readings import Array
from kviff_ros.models.signal_law import SignalLaw

SHAPE = ("signal.exponent", "signal.offset", "targets.height")
"""The parameters that all sensors share. A user who knows one can hold it."""

_PLACE_BOUND = 0.4  # the share of a radio link's error variance that usually belongs to the place
_ALIKE = 0.7  # 3 dB, by which even devices of one make differ


@dataclass(frozen=True, eq=False)
class Law:
    """What S sensors hear of K targets.

    Attributes:
        reach: A usual distance. Levels are stated there, which keeps them from trading off against the exponent.
        levels: (S,) the natural logarithm of the amplitude that a target of strength 1 causes at `reach`.
        backgrounds: (S,) linear.
        log_strengths: One for each transmitter.
    """

    exponent: float
    offset: float
    height: float
    reach: float
    levels: Array
    backgrounds: Array
    log_strengths: Array

    @property
    def gains(self) -> Array:
        """(S,) gain times amplitude."""
        return np.exp(self.levels) / SignalLaw(self.exponent, self.offset).received(1.0, self.reach)

    def distances(self, dataset: Dataset) -> Array:
        return np.sqrt(dataset.squared_ranges + (dataset.origins[:, 2:] - self.height) ** 2)

    def signals(self, dataset: Dataset) -> Array:
        """(n, K) each target's part of each reading's amplitude."""
        law = SignalLaw(self.exponent, self.offset)
        decay = law.log_decay(self.reach) - law.log_decay(self.distances(dataset))
        levels = self.levels[dataset.sensors, None] + self.log_strengths[dataset.source_of]
        return dataset.present * np.exp((levels - decay).clip(max=250))

    def at(self, distances: Array) -> Array:
        """(..., S) what each sensor gets from a target of strength 1 at (..., S) distances."""
        return SignalLaw(self.exponent, self.offset).received(self.gains, distances)

    def amplitudes(self, dataset: Dataset, map_db: Array | float = 0.0) -> Array:
        """(n,) expected amplitudes, given (n, K) values of the residual map."""
        return (self.signals(dataset) * 10 ** (map_db / 10)).sum(axis=1) + self.backgrounds[dataset.sensors]


def first_guess(dataset: Dataset, exponent: float, offset: float, height: float, reach: float) -> Law:
    """Levels and backgrounds that match each sensor's quantiles, which no wild reading can move."""
    zeros = np.zeros(len(dataset.ids))
    law = Law(exponent, offset, height, reach, zeros, zeros, np.zeros(dataset.sources))
    shape = law.amplitudes(dataset)
    if dataset.scale == "db":
        levels = dataset.quantiles(dataset.values / residuals.DB - np.log(shape), 0.5)
        return replace(law, levels=levels, backgrounds=10 ** (dataset.quantiles(dataset.values, 0.05) / 10) / 2)
    low, high = (dataset.quantiles(dataset.values, share) for share in (0.1, 0.9))
    quiet, loud = (dataset.quantiles(shape, share) for share in (0.1, 0.9))
    gains = (high - low) / np.maximum(loud - quiet, 0.1 * loud)
    gains = gains.clip(1e-3 * np.median(gains[gains > 0]) if gains.any() else 0.1)
    backgrounds = low - gains * quiet
    if dataset.scale == "counts":
        backgrounds = np.maximum(backgrounds, 0.1 * low + 0.01)
    return replace(law, levels=np.log(gains), backgrounds=backgrounds)


class LawFit:
    """Gauss-Newton steps on robust losses, with each sensor's noise estimated anew at every step.

    The unknowns are exponent, log offset, height, K log strengths, S levels and S backgrounds (their logarithms,
    where the scale needs them positive). Weak priors settle whatever the walk leaves open. SciPy's least_squares
    does not serve here: it cannot re-estimate the noise, and is slow on thousands of sparse unknowns.
    """

    def __init__(self, start: Law, dataset: Dataset, held: Mapping[str, float]) -> None:
        self._start, self._logarithmic = start, dataset.scale != "linear"
        self._floored = not self._logarithmic or bool(start.backgrounds.any())
        sensors, targets = len(start.levels), len(start.log_strengths)
        self._cuts = np.cumsum([3, targets, sensors])
        self._centre = self._vector(start)
        self._centre[:2] = 2.0, np.log(0.02 * start.reach)
        background = np.full(sensors, 3.0) if self._logarithmic else 1e3 * np.exp(start.levels)
        self._widths = np.concatenate([[1.5, 1.5, 0.2 * start.reach], [1.0] * targets, [3.0] * sensors, background])
        self._strides = self._widths.copy()
        self._free = np.ones(len(self._centre), bool)
        self._free[:3] = [name not in held for name in SHAPE]
        self._free[3] = False  # The first target sets the unit of strength.
        self._free[self._cuts[2] :] = self._floored

    def solve(self, dataset: Dataset, start: Law | None = None, steps: int = 60) -> Law:
        vector = self._vector(start or self._start)
        stay = len(dataset) / len(dataset.ids) / dataset.variety
        for _ in range(steps):
            law = self._law(vector)
            self._pool(law)
            amplitudes = law.amplitudes(dataset)
            misses = residuals.errors(dataset, amplitudes)
            noise = residuals.spread(dataset, misses)
            # Errors that last for several readings, or come back at each visit, carry less evidence against the priors.
            lasting = residuals.memory(dataset, misses / noise[dataset.sensors])
            prior = np.sqrt(max(lasting, _PLACE_BOUND * stay * (dataset.scale == "db"))) / self._widths
            weighted, slopes = residuals.linearised(dataset, amplitudes, noise)
            # In units of the priors' widths the equations are well scaled, whatever the readings' unit.
            jacobian = (sparse.diags(slopes) @ self._jacobian(law, dataset) @ sparse.diags(1 / prior))[:, self._free]
            normal = jacobian.T @ jacobian + sparse.identity(jacobian.shape[1])
            step = np.zeros_like(vector)
            pull = jacobian.T @ weighted - (prior * (vector - self._centre))[self._free]
            step[self._free] = spsolve(normal.tocsc(), pull) / prior[self._free]
            step /= max(1.0, np.abs(step / self._strides).max())
            before = self._cost(vector, dataset, noise, prior)
            for share in 0.5 ** np.arange(12):
                gain = before - self._cost(vector + share * step, dataset, noise, prior)
                if gain > 0:
                    vector = vector + share * step
                    break
            if not gain > 0.02:
                break
        return self._law(vector)

    def mean(self, laws: list[Law]) -> Law:
        return self._law(np.mean([self._vector(law) for law in laws], axis=0))

    def _pool(self, law: Law) -> None:
        """Expect each sensor to be like the others, as far as those are like each other; and so each transmitter."""
        for values, first in ((law.log_strengths, 3), (law.levels, self._cuts[1])):
            part = slice(first, first + len(values))
            self._centre[part] = np.median(values)
            self._widths[part] = max(np.sqrt(np.mean((values - np.median(values)) ** 2)), _ALIKE)

    def _cost(self, vector: Array, dataset: Dataset, noise: Array, prior: Array) -> float:
        z = residuals.errors(dataset, self._law(vector).amplitudes(dataset)) / noise[dataset.sensors]
        return float(residuals.losses(z).sum() + ((prior * (vector - self._centre)) ** 2).sum() / 2)

    def _vector(self, law: Law) -> Array:
        backgrounds = np.log(law.backgrounds) if self._logarithmic and self._floored else law.backgrounds
        shape = [law.exponent, np.log(law.offset), law.height]
        return np.concatenate([shape, law.log_strengths, law.levels, backgrounds])

    def _law(self, vector: Array) -> Law:
        (exponent, log_offset, height), strengths, levels, backgrounds = np.split(vector, self._cuts)
        backgrounds = np.exp(backgrounds) if self._logarithmic and self._floored else backgrounds
        exponent, offset = float(np.clip(exponent, 0.1, 10)), float(np.exp(log_offset).clip(1e-9, 1e9))
        return Law(exponent, offset, float(height), self._start.reach, levels, backgrounds, strengths)

    def _jacobian(self, law: Law, dataset: Dataset) -> sparse.csr_matrix:
        """The derivatives of the n amplitudes in every unknown."""
        signals, distances = law.signals(dataset), law.distances(dataset)
        near, usual = distances + law.offset, law.reach + law.offset
        rise = (dataset.origins[:, 2:] - law.height) / distances.clip(1e-12)
        shape = (np.log(usual / near), law.exponent * law.offset * (1 / usual - 1 / near), law.exponent * rise / near)
        floor = law.backgrounds[dataset.sensors] if self._logarithmic else np.ones(len(dataset))
        entries = np.column_stack(
            [*((signals * part).sum(axis=1) for part in shape), signals, signals.sum(axis=1), floor]
        )
        shared = np.broadcast_to(np.arange(3), (len(dataset), 3))
        columns = np.column_stack([shared, 3 + dataset.source_of, dataset.sensors[:, None] + self._cuts[1:]])
        starts = np.arange(len(dataset) + 1) * entries.shape[1]
        return sparse.csr_matrix((entries.ravel(), columns.ravel(), starts), (len(dataset), len(self._centre)))
