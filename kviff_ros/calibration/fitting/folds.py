"""Cross-validation. A law fits the places that it was fitted at better than any other, so it is judged at others."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from kviff_ros.calibration.fitting.locating import Located
from kviff_ros.core.readings import Array, Index

FOLDS = 4
_STRETCHES = 3  # Of a walk, in each fold.


@dataclass(frozen=True, eq=False)
class Folds:
    """`of_visits` is each visit's fold. `laws` has one for each fold that has not seen it, and then that of all."""

    of_visits: Index
    laws: list[Located]

    @classmethod
    def of(cls, located: Located, by_place: bool, tick: Callable[[], None]) -> "Folds":
        """Neighbouring visits share their errors, so folds are long stretches, or whole places."""
        visits = located.fit.visits
        if by_place:
            tiles = visits.tiles(located.positions[:, 0], located.floors)
            folds = np.random.default_rng(0).permutation(tiles.max() + 1)[tiles] % FOLDS
        else:
            ranks = visits.dataset.stamps[visits.first].argsort(kind="stable").argsort()
            folds = ranks * _STRETCHES * FOLDS // len(visits) % FOLDS
        laws = []
        for fold in range(FOLDS):
            laws.append(replace(located, fit=located.fit.refitted(located.draws, located.weights * (folds != fold))))
            tick()
        return cls(folds, [*laws, located])

    @property
    def whole(self) -> Located:
        return self.laws[-1]

    def held_out(self, by_law: Sequence[Array] | Array) -> Array:
        """From a (V, ...) array for each of the `laws`, each visit's part of that which has not seen it."""
        return np.asarray(by_law)[self.of_visits, np.arange(len(self.of_visits))]

    def predicted(self) -> tuple[Array, Array]:
        """As `Located.predicted`, by the law that has not seen each visit."""
        signals, backgrounds = zip(*(law.predicted() for law in self.laws[:FOLDS]), strict=True)
        return self.held_out(signals), self.held_out(backgrounds)
