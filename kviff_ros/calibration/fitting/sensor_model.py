"""The fitted sensors, and the same fit made without each part of the walk, by which every choice is judged."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from kviff_ros.calibration.data.dataset import Dataset, Index
from kviff_ros.calibration.fitting import residuals
from kviff_ros.calibration.fitting.law import Law
from kviff_ros.calibration.mapping.grid import Grid
from kviff_ros.core.readings import Array

BLOCKS = 10
FOLDS = 5


def stretch_folds(dataset: Dataset) -> Index:
    """(n,) each reading's fold. Folds are long stretches, since neighbouring readings share their errors."""
    return dataset.blocks(BLOCKS) % FOLDS


def place_folds(dataset: Dataset) -> Index:
    """(n,) folds of scattered squares, so that what is held out is a place that the fit never saw."""
    tiles = dataset.tiles(dataset.spacing / 2)
    return np.random.default_rng(0).permutation(tiles.max() + 1)[tiles] % FOLDS


def rounded(values: Array | float, digits: int = 5) -> Any:
    """Plain floats with few digits, for a file that people read."""
    if isinstance(values, np.ndarray):
        return [rounded(value, digits) for value in values]
    return float(f"{values:.{digits}g}")


@dataclass(frozen=True, eq=False)
class GainMap:
    """(S, nodes) gains in dB on a grid, and (nodes,) how readily targets go there, if a walk shows that."""

    grid: Grid
    gain_db: Array
    visits: Array | None = None

    def values(self) -> dict[str, Any]:
        return {
            "map.origin": self.grid.origin.tolist(),
            "map.spacing": self.grid.spacing,
            "map.shape": list(self.grid.shape),
            "map.gain_db": (self.gain_db.ravel().round(1) + 0.0).tolist(),  # Adding 0 turns -0.0 into 0.0.
            **({} if self.visits is None else {"map.visits": self.visits.round(2).tolist()}),
        }


@dataclass(frozen=True, eq=False)
class SensorModel:
    """The law, and the map if there is one."""

    law: Law
    map: GainMap | None = None

    def amplitudes(self, dataset: Dataset) -> Array:
        return self.law.amplitudes(dataset, self.map.grid.read(self.map.gain_db, dataset) if self.map else 0.0)

    def values(self) -> dict[str, Any]:
        """As parameters. The median sensor has gain 1, and the targets' geometric mean strength is 1."""
        law = self.law
        amplitude = float(np.median(law.gains))
        return {
            "signal.amplitude": rounded(amplitude * np.exp(law.log_strengths.mean())),
            "signal.exponent": rounded(law.exponent),
            "signal.offset": rounded(law.offset),
            "targets.height": rounded(law.height, 6),
            "sensors.gain": rounded((law.gains / amplitude).clip(1e-30, 1e30)),
            "sensors.background": rounded(law.backgrounds, 8),
            **(self.map.values() if self.map else {}),
        }


@dataclass(frozen=True, eq=False)
class CrossFit:
    """A model of all readings, and for each of their (n,) `folds` a model that has not seen it.

    `by_place` is the same with places held out in place of stretches, where a map makes that differ.
    """

    dataset: Dataset
    whole: SensorModel
    without: list[SensorModel]
    folds: Index
    by_place: "CrossFit | None" = None

    @cached_property
    def misses(self) -> Array:
        """(n,) each reading's error under the model that has not seen it."""
        misses = np.empty(len(self.dataset))
        for fold, model in enumerate(self.without):
            part = self.dataset.take(self.folds == fold)
            misses[self.folds == fold] = residuals.errors(part, model.amplitudes(part))
        return misses

    @cached_property
    def noise(self) -> Array:
        """(S,) the spread of the held-out errors. A later target is taken to be on new ground half of the time."""
        noise = residuals.spread(self.dataset, self.misses)
        return noise if self.by_place is None else np.sqrt((noise**2 + np.maximum(noise, self.by_place.noise) ** 2) / 2)

    @cached_property
    def standardised(self) -> Array:
        return self.misses / self.noise[self.dataset.sensors]

    @cached_property
    def losses(self) -> Array:
        """(n,) held-out negative log-likelihoods."""
        return residuals.losses(self.standardised) + np.log(self.noise[self.dataset.sensors])

    @property
    def memory(self) -> float:
        """How many successive held-out errors of a sensor are worth one independent error."""
        return residuals.memory(self.dataset, self.standardised)

    def beats(self, other: "CrossFit") -> bool:
        return residuals.clearly_better(self.dataset, other.losses - self.losses)
