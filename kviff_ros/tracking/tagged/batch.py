"""The numbers of one update, on their way to the device in one transfer, and back in another."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from kviff_ros.models.likelihood import Sensors


class Steps(NamedTuple):
    """What is particular to each of K tags, as (K,) arrays on the host and as (K, 1, 1) tensors on the device.

    Attributes:
        born: 1 if nothing is known of the tag's power.
        dt, forgotten: The step's seconds, and the share of what is known that it forgets at rest.
        exposure: From 0 to 1, how far the tag has moved on to a new place.
        straight: 1 if the step is short enough to be a straight line.
        passes: How often the particles may be drawn again, where the readings are sharp.
        power_drift: What the variance of the tag's own level gains.
        trail, lag: The share by which the mean of a particle's recent positions follows it in this step, and the
            share by which the readings are of that mean, because their sensors average.
        left, bottom, right, top: The box in which a tag is looked for anew, before it is cut to the site.
    """

    born: Any
    dt: Any
    forgotten: Any
    exposure: Any
    straight: Any
    passes: Any
    power_drift: Any
    trail: Any
    lag: Any
    left: Any
    bottom: Any
    right: Any
    top: Any


class Batch(NamedTuple):
    """K tags, as arrays on the host and as float32 tensors on the device.

    Attributes:
        slots, draws, ranks: (K,) where the tag's ensemble is kept, its block of random draws, and its place in the
            estimate.
        transition: (K, s, 2 s) F beside L, for x ← F x + L ξ.
        steps: (fields, K, 1, 1) of `Steps`.
        heard, missed: (fields, K, sensors, 1), as `likelihood.packed` makes them.
        sharp: The indices of the tags that need more than one pass.
        bounds: (2, 2, 1) the site's lower and upper corner.
    """

    slots: Any
    draws: Any
    ranks: Any
    transition: Any
    steps: Any
    heard: Any
    missed: Any
    sharp: Any
    bounds: Any

    def part(self, some: np.ndarray) -> "Batch":
        """Some of the tags on the host, with no more padding than they need."""
        heard, missed = (table[:, some, : widths(table[:, some]).max()] for table in (self.heard, self.missed))
        sharp = np.flatnonzero(Steps(*self.steps).passes[some])
        return Batch._make([*(each[some] for each in self[:4]), self.steps[:, some], heard, missed, sharp, self.bounds])


def widths(table: np.ndarray) -> np.ndarray:
    """How many links each tag has in a `heard` or `missed` table. Only padding has no precision."""
    return np.count_nonzero(table[len(Sensors._fields) + 1, :, :, 0], axis=1)


def upload(batches: Sequence[Batch], device: torch.device) -> list[Batch]:
    """Indices go as floats too, which hold whole numbers up to 2²⁴."""
    arrays = [array for batch in batches for array in batch]
    flat = torch.from_numpy(np.concatenate([array.ravel() for array in arrays], dtype=np.float32)).to(device)
    parts = iter(flat.split([array.size for array in arrays]))
    floats = [Batch(*(next(parts).view(array.shape) for array in batch)) for batch in batches]
    indices = ("slots", "draws", "ranks", "sharp")
    return [one._replace(**{name: getattr(one, name).long() for name in indices}) for one in floats]


class Results(NamedTuple):
    """What an update has found of K tags, each as (K, width).

    Attributes:
        mean, covariance: x, y, vx, vy, and their 4 × 4 covariance.
        log_power, ess, inside: The mean log power, the effective share of the particles, and the share on the site.
        noise_factor: The map's, at the tag.
        gaps, audible: The means of `likelihood.Score`'s, for each link that was heard, and for each that was missed.
    """

    mean: Any
    covariance: Any
    log_power: Any
    ess: Any
    inside: Any
    noise_factor: Any
    gaps: Any
    audible: Any
