"""How well a stream of estimates follows the truth."""

from array import array
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from kviff_ros.core.truth import Truth
from kviff_ros.evaluation.scores import Match
from kviff_ros.plots.scene.moment import Moment

_BATCH = 64


def with_truth(frames: Iterable[Moment], truth: Truth) -> Iterator[Moment]:
    """Put the true positions into frames. They are looked up for several at once, as a look-up scans a whole path."""
    frames = iter(frames)
    while batch := list(islice(frames, _BATCH)):
        times = np.array([frame.time for frame in batch])
        points = {name: path.at(times) for name, path in truth.items()}
        for row, frame in enumerate(batch):
            yield replace(frame, truth={name: p[row] for name, p in points.items() if np.isfinite(p[row]).all()})


class Scorecard:
    """Adds up the scores of the updates within the truth's span of time. The median takes a number an update."""

    def __init__(self, truth: Truth) -> None:
        self.span = min(path.times[0] for path in truth.values()), max(path.times[-1] for path in truth.values())
        self._errors = array("d")
        self._updates = self._right_counts = self._ellipses = self._held = 0

    def add(self, frame: Moment) -> None:
        if not frame.truth and not self.span[0] <= frame.time <= self.span[1]:
            return
        self._updates += 1
        self._right_counts += len(frame.ids) == len(frame.truth)
        if frame.ids and frame.truth:
            match = Match.of(frame.positions, frame.covariances, np.array(list(frame.truth.values())))
            self._errors.append(match.distances.mean())
            self._ellipses += len(match.held)
            self._held += int(match.held.sum())

    @property
    def overlaps(self) -> bool:
        return self._updates > 0

    def lines(self, counting: bool) -> list[str]:
        """The scores in words. An update's error is the mean distance under the best matching (OMAT)."""
        lines = [f"updates scored: {len(self._errors)}"]
        if self._errors:
            lines += [
                f"median error: {np.median(self._errors):.4g}",
                f"mean error: {np.mean(self._errors):.4g}",
                f"truth within the 95% ellipse: {self._held / self._ellipses:.1%}",
            ]
        if counting and self._updates:
            lines.append(f"right number of targets: {self._right_counts / self._updates:.1%}")
        return lines
