"""Finding where a sensor has been moved to, from what it hears of targets that the other sensors place."""

from collections.abc import Iterator

import numpy as np

from kviff_ros.core.readings import Array
from kviff_ros.core.scan import Scan
from kviff_ros.models.measurement import MeasurementModel

_KEPT = 192  # readings from which a sensor's place is judged
_WORTH = 0.5  # A reading is kept with a chance of its novelty over this, so that a tag at rest does not fill them.
_PER_UPDATE = 256  # readings of all sensors, which bounds the cost
_SUSPECT = 1.0  # The residuals' variance, in units of the noise's, from which another place is looked for.
_EXPLAINED = 0.3  # The share of it that the place must explain. Walls alone, which no place explains, stay below.
_GRID = np.stack(np.meshgrid(*[np.linspace(-1, 1, 17)] * 2), axis=-1).reshape(-1, 1, 2)


class Resiter:
    """Keeps each sensor's recent residuals with the targets' places, and judges them whenever it has enough."""

    def __init__(self, model: MeasurementModel) -> None:
        self._model, self._random = model, np.random.default_rng(0)
        self._kept: list[Array] = []  # Rows of the sensor's row, the offset to the target, height², residual and slope.
        self._counts = np.zeros(0)

    def regained(self, log_factors: Array) -> None:
        """The sensors' gains have been changed by these, which the residuals that are kept must follow."""
        if self._kept:
            kept = np.concatenate(self._kept)
            kept[:, 4] -= log_factors[kept[:, 0].astype(np.intp)] * kept[:, 5]
            self._kept = [kept]

    def observe(
        self, scan: Scan, sources: Array, above: Array, slopes: Array, novelty: Array
    ) -> Iterator[tuple[int, Array, float]]:
        """Yields the row, the (2,) shift and the change of log gain of each sensor that is found to have moved."""
        some = np.flatnonzero(self._random.random(len(novelty)) < novelty / _WORTH)
        some = self._random.permutation(some)[:_PER_UPDATE]
        if not len(some):
            return
        rows = scan.rows[some]
        x, y, height, *_ = self._model.channels(rows, scan.positions[some])
        self._kept.append(
            np.column_stack([rows, sources[some, 0] - x, sources[some, 1] - y, height, above[some], slopes[some]])
        )
        counts = np.bincount(rows, minlength=len(self._counts)).astype(float)
        counts[: len(self._counts)] += self._counts
        self._counts = counts
        if counts.max() < _KEPT:
            return
        kept, full = np.concatenate(self._kept), counts >= _KEPT
        owners = kept[:, 0].astype(np.intp)
        self._kept, counts[full] = [kept[~full[owners]]], 0
        for row in np.flatnonzero(full):
            if (found := self._moved(kept[owners == row, 1:])) is not None:
                yield int(row), *found

    def _moved(self, kept: Array) -> tuple[Array, float] | None:
        """The best of a grid of places, twice refined, each with its own best gain."""
        offsets, (height, residuals, slopes) = kept[:, :2], kept[:, 2:].T
        weight = slopes / (slopes @ slopes)
        before = np.square(residuals - (residuals @ weight) * slopes).mean()
        if before < _SUSPECT:
            return None

        def decay(shifts: Array) -> Array:
            return self._model.law.log_decay(np.sqrt(np.square(offsets - shifts).sum(axis=-1) + height + blur))

        shift, reach = np.zeros(2), float(np.abs(offsets).max())
        blur = (reach / 16) ** 2  # The targets' places are only estimates.
        for _ in range(3):
            shifts = shift + reach * _GRID
            left = residuals - slopes * (decay(shifts) - decay(np.zeros(2)))
            gains = left @ weight
            costs = np.square(left - gains[:, None] * slopes).mean(axis=1)
            shift, reach = shifts[costs.argmin(), 0], reach / 6
        return (shift, float(gains[costs.argmin()])) if costs.min() < (1 - _EXPLAINED) * before else None
