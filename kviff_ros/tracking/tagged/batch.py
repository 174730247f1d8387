"""The numbers of one update, on their way to the device in one transfer."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch


class Batch(NamedTuple):
    """K tags with up to m readings each, as arrays on the host and as float32 tensors on the device.

    Attributes:
        slots, draws, ranks: (K,) where the tag's ensemble is kept, its block of random draws, and its place in the
            estimate.
        transition: (K, s, 2 s) F beside L, for x ← F x + L ξ.
        tags: (K, 12, 1) the rows named below.
        readings: (8, K, m, 1) the sensor's x, y, squared height, log gain and background, the value, one over its
            standard deviation, and the sensor's row. Missing readings have 0 for that precision.
        silences: (8, K, c, 1) the same for sensors that missed the tag, with a weight for the background, and the
            faintest value that they would have heard.
        sharp: The indices of the tags that need more than one pass.
        bounds: (2, 2, 1) the area's lower and upper corner.
    """

    slots: Any
    draws: Any
    ranks: Any
    transition: Any
    tags: Any
    readings: Any
    silences: Any
    sharp: Any
    bounds: Any


class Evidence(NamedTuple):
    """The part of a `Batch` that the likelihood reads. An estimate's also has the (K, m, 1) `values` as read."""

    tags: Any
    readings: Any
    silences: Any
    values: Any = None


def evidence(batch: Batch | Evidence, some: Any = slice(None)) -> Evidence:
    return Evidence(batch.tags[some], batch.readings[:, some], batch.silences[:, some])


BORN, SCATTERED, LOW, SIZE = slice(0, 1), slice(1, 2), slice(2, 4), slice(4, 6)
"""Whether the tag has no past, whether it is looked for anew, and the box in which."""
DT, MOBILITY, EXPOSURE, SHORT = slice(6, 7), slice(7, 8), slice(8, 9), slice(9, 10)
"""Its step; the share of a new place that it has moved on; whether the step is short enough to be a straight line."""
PASSES, POWER_DRIFT = slice(10, 11), slice(11, 12)


FEWEST = 128  # particles that a tag keeps, however many tags there are
_PARTICLES = 1 << 17  # in one batch, so that its arrays stay in a CPU's cache


def split(whole: Batch, size: int) -> tuple[list[np.ndarray], list[Batch]]:
    """Each batch's tags, and the batches. Passing tags are apart, and tags that as many sensors heard are together."""
    heard, unheard = ((table[6, :, :, 0] > 0).sum(axis=1) for table in (whole.readings, whole.silences))
    members: list[np.ndarray] = []
    for kind, each in ((np.flatnonzero(whole.slots > 0), size), (np.flatnonzero(whole.slots == 0), min(size, FEWEST))):
        if len(kind):
            count = -(-len(kind) // max(_PARTICLES // each, 1))
            members += np.array_split(kind[heard[kind].argsort(kind="stable")], count)
    batches = []
    for some in members:
        tables = whole.readings[:, some, : heard[some].max()], whole.silences[:, some, : unheard[some].max()]
        sharp = np.flatnonzero(whole.tags[some, PASSES])
        batches.append(Batch._make([*(part[some] for part in whole[:5]), *tables, sharp, whole.bounds]))
    return members, batches


def upload(batches: Sequence[Batch], device: torch.device) -> list[Batch]:
    """Indices go as floats too, which hold whole numbers up to 2²⁴."""
    arrays = [array for batch in batches for array in batch]
    flat = torch.from_numpy(np.concatenate([array.ravel() for array in arrays], dtype=np.float32)).to(device)
    parts = iter(flat.split([array.size for array in arrays]))
    floats = [Batch(*(next(parts).view(array.shape) for array in batch)) for batch in batches]
    indices = ("slots", "draws", "ranks", "sharp")
    return [one._replace(**{name: getattr(one, name).long() for name in indices}) for one in floats]


# The one table that comes back has a row per tag.
MEAN, LOG_POWER, COVARIANCE, ESS, NOISE, MISSES = slice(0, 4), 4, slice(5, 21), 21, 22, slice(23, None)
"""x, y, vx, vy; the mean log power; their 4 × 4 covariance; the effective share; the map's factor on the noise; each
reading's mean residual."""
