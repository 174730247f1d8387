"""The rows of many estimates as one chain of updates per target."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kviff_ros.core.estimate import Estimate
from kviff_ros.core.readings import Array

Index = NDArray[np.intp]


class Chains:
    """The R rows of some estimates, table after table.

    Attributes:
        successors: (R,) the row of the same target's next update, or −1.
        dts, mobility: (R,) the time to that update, and the share of the motion model's movement on the way.
        order: (R,) the rows, chain after chain.
        starts, lengths: (C,) where each chain is in `order`.
    """

    def __init__(self, estimates: Sequence[Estimate]) -> None:
        ids, times = column(estimates, "ids"), column(estimates, "times")
        mobility = np.concatenate([np.ones(len(e.table)) if e.mobility is None else e.mobility for e in estimates])
        self.order = order = np.argsort(ids, kind="stable")
        goes_on = (np.diff(ids[order]) == 0) & (np.diff(times[order]) >= 0)
        self.successors = np.full(len(ids), -1)
        self.successors[order[:-1][goes_on]] = order[1:][goes_on]
        self.starts = np.flatnonzero(np.append(True, ~goes_on))
        self.lengths = np.diff(self.starts, append=len(ids))
        self.dts, self.mobility = (times[self.successors] - times).clip(0, 1e6), mobility[self.successors]

    def each(self, values: Array, summary: Callable[[Array], Any]) -> Array:
        """(R,) for each row a summary of its chain's (R,) values. A chain of one row keeps its own."""
        summaries = values.copy()
        for start, length in zip(self.starts[self.lengths > 1], self.lengths[self.lengths > 1], strict=True):
            rows = self.order[start : start + length]
            summaries[rows] = summary(values[rows])
        return summaries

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
