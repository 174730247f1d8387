"""The rows of many estimates as one chain of updates per target."""

from collections.abc import Iterator, Sequence

import numpy as np

from kviff_ros.core.estimate import Estimate
from kviff_ros.core.readings import Array, Index


class Chains:
    """The R rows of some estimates, table after table.

    Attributes:
        successors, last: (R,) the rows of the same target's next and last update. The last is its own successor.
        dts, mobility: (R,) the time to its next update, and the share of the motion model's movement on the way.
        order: (R,) the rows, chain after chain.
        starts, lengths: (C,) where each chain is in `order`.
    """

    def __init__(self, estimates: Sequence[Estimate]) -> None:
        ids, times = column(estimates, "ids"), column(estimates, "times")
        mobility = np.concatenate([np.ones(len(e.table)) if e.mobility is None else e.mobility for e in estimates])
        self.order = order = np.argsort(ids, kind="stable")
        goes_on = (np.diff(ids[order]) == 0) & (np.diff(times[order]) >= 0)
        successors, self.last = np.arange(len(ids)), np.empty_like(order)
        successors[order[:-1][goes_on]] = order[1:][goes_on]
        self.starts = np.flatnonzero(np.append(True, ~goes_on))
        self.lengths = np.diff(self.starts, append=len(ids))
        self.successors = successors
        self.last[order] = order[self.starts + self.lengths - 1].repeat(self.lengths)
        self.dts, self.mobility = (times[successors] - times).clip(max=1e6), mobility[successors]

    def mean(self, values: np.ndarray, weights: Array | float = 1.0) -> Array:
        """(R,) for each row the mean of its chain's (R,) values."""
        weights = np.broadcast_to(weights, values.shape) + 1e-9
        return np.bincount(self.last, values * weights)[self.last] / np.bincount(self.last, weights)[self.last]

    def groups(self, chains: Index, most: int) -> Iterator[list[Index]]:
        """Some chains, longest first, in groups of about `most` rows. Each is a list of the rows of its n-th updates.

        The chains that have an n-th update are the first of the group, so a batch needs no padding.
        """
        chains = chains[np.argsort(-self.lengths[chains], kind="stable")]
        group_of = (np.cumsum(self.lengths[chains]) - 1) // most
        for group in np.split(chains, np.flatnonzero(np.diff(group_of)) + 1) if len(chains) else ():
            starts, lengths = self.starts[group], self.lengths[group]
            yield [self.order[starts[lengths > n] + n] for n in range(lengths[0])]


def column(estimates: Sequence[Estimate], name: str) -> np.ndarray:
    return np.concatenate([getattr(estimate.table, name) for estimate in estimates])
