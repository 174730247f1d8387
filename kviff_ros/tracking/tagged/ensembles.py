"""Every tag's particles on the device, and the way of a batch through them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from kviff_ros.filters.stats.draws import draw_pool
from kviff_ros.tracking.tagged.batch import Batch, Results, Steps, upload, widths
from kviff_ros.tracking.tagged.update import DRAWS, FLOOR, MOTION, POSITION, Update

FEWEST = 128  # The particles that a tag keeps, however many tags there are.
_SHARED = 1 << 15  # The particles that the tags share while each gets more than the fewest: some 20 ms of a CPU.
_CANDIDATES = 4  # A tag that may be anywhere is looked for with so many times its particles.
_CPU_BATCH = 1 << 21  # Particles × links in one batch, so that its arrays stay in a CPU's cache.
_BYTES = 100  # That an update holds at once for each of those.
_RECYCLED = 31 << 20  # Bytes: just under the most that glibc's dynamic mmap threshold takes.


class Shown(NamedTuple):
    """The (K, rows, N) particles of an update's tags in order of id: motion, floor, and the predicted positions."""

    states: Tensor
    floors: Tensor
    predicted: Tensor


class Ensembles:
    """`particles` is (slots, rows, `size`) float32. The size is `most` for a few tags, and halves as they grow many."""

    def __init__(self, most: int, rows: int, seed: int, device: torch.device) -> None:
        self._most, self._seed, self._device = most, seed, device
        self.particles = torch.zeros(1, rows, most, device=device)
        # Having freed a block this large, glibc keeps memory for reuse. Otherwise page faults cost more than the sums.
        np.empty(_RECYCLED, np.uint8)
        self._pools: dict[int, Tensor] = {}
        self._batch = _CPU_BATCH
        if device.type == "cuda":
            self._batch = gpu_batch(torch.cuda.get_device_properties(device).total_memory)

    @property
    def size(self) -> int:
        return self.particles.shape[2]

    def reserve(self, slots: int, tags: int) -> None:
        """Have room for so many slots, at the size that so many tags can afford. It grows again with some to spare."""
        size = min(max(self.size, self._affordable(tags + tags // 4)), self._affordable(tags))
        if size != self.size or slots > len(self.particles):
            kept = _resized(self.particles[:slots], size)
            self.particles = kept.new_zeros(slots + slots // 4, *kept.shape[1:])
            self.particles[: len(kept)] = kept

    def pool(self, size: int) -> Tensor:
        if size not in self._pools:
            self._pools[size] = draw_pool(size, DRAWS, self._seed, self._device)
        return self._pools[size]

    def advance(self, update: Update, whole: Batch, anew: NDArray[np.bool_], stages: bool) -> tuple[Shown, Results]:
        """Update all tags of a scan. Those that are looked for `anew` are scattered, and the others predicted."""
        groups = list(self._groups(whole, anew))
        hosts = [whole.part(some) for some, _ in groups]
        count, size = len(whole.slots), min(self.size, self._affordable(len(whole.slots)))
        shown = Shown(*(self.particles.new_empty(count, rows, size) for rows in (update.motion.size, 1, 2 * stages)))
        results = []
        for (some, drawn), host, batch in zip(groups, hosts, upload(hosts, self._device), strict=True):
            steps, pool, scattered = Steps(*host.steps), self.pool(drawn), bool(anew[some[0]])
            before, draws = self.particles.index_select(0, batch.slots), pool.index_select(0, batch.draws % len(pool))
            if scattered:
                prior = update.scattered(before, draws, batch)
            else:
                prior = update.predicted(before, draws, batch, update.motion.substeps(steps.dt.max()))
            after, result = update.corrected(
                prior, draws, batch, int(steps.passes.max()), scattered, min(drawn, self.size)
            )
            if host.slots.any():  # Passing tags have batches of their own, and keep nothing.
                self.particles.index_copy_(0, batch.slots, after)
            parts = after[:, MOTION], after[:, FLOOR], prior[0][:, POSITION]
            for target, part in zip(shown, parts[: 2 + stages], strict=False):
                target.index_copy_(0, batch.ranks, _resized(part, size))
            results.append(result)
        return shown, _fetched(results, [some for some, _ in groups], count)

    def _groups(self, whole: Batch, anew: NDArray[np.bool_]) -> Iterator[tuple[np.ndarray, int]]:
        """Each batch's tags, and the particles drawn for each. Tags that as many sensors heard go together."""
        links, passing = widths(whole.heard) + widths(whole.missed), whole.slots == 0
        for_passing = min(self.size, _CANDIDATES * self._affordable(int(passing.sum()) * _CANDIDATES))
        for kind, drawn in ((~anew, self.size), (anew & ~passing, _CANDIDATES * self.size), (passing, for_passing)):
            if len(tags := np.flatnonzero(kind)):
                batches = min(-(-drawn * int((links[tags] + 8).sum()) // self._batch), len(tags))
                for some in np.array_split(tags[links[tags].argsort(kind="stable")], batches):
                    yield some, drawn

    def _affordable(self, tags: int) -> int:
        return self._most if tags <= 1 else min(self._most, max(FEWEST, _SHARED >> (tags - 1).bit_length()))


def gpu_batch(memory: int) -> int:
    """The particles × links of one batch, which takes a quarter of a device's bytes."""
    return memory // (4 * _BYTES)


def _fetched(results: list[Results], members: list[np.ndarray], count: int) -> Results:
    """The batches' results on the host, with a row for each tag."""
    flat = torch.cat([torch.cat(result, 1).flatten() for result in results]).cpu().numpy()
    shapes = np.array([[part.shape[1] for part in result] for result in results])
    whole, start = Results(*(np.zeros((count, width)) for width in shapes.max(axis=0))), 0
    for some, shape in zip(members, shapes.tolist(), strict=True):
        table, column = flat[start : (start := start + len(some) * sum(shape))].reshape(len(some), -1), 0
        for part, width in zip(whole, shape, strict=True):
            part[some, :width] = table[:, column : (column := column + width)]
    return whole


def _resized(particles: Tensor, size: int) -> Tensor:
    if particles.shape[2] == size:
        return particles
    return particles[..., torch.arange(size, device=particles.device) * particles.shape[2] // size]
