"""Every tag's particles on the device, and the way of a batch through them."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from kviff_ros.core.readings import Array
from kviff_ros.tracking.tagged import batch as b
from kviff_ros.tracking.tagged.device.sampling import draw_pool
from kviff_ros.tracking.tagged.device.update import Update

_RECYCLED = 31 << 20  # bytes: just under the most that its dynamic mmap threshold takes
_SHARED = 1 << 15  # Particles that the tags share while each gets more than the fewest: some 20 ms of a CPU.


class Ensembles:
    """(slots, width, `size`) float32. `size` starts at `most`, and halves as the tags grow many."""

    def __init__(self, most: int, width: int, seed: int, device: torch.device) -> None:
        self.size, self._seed, self._device = most, seed, device
        self._particles = torch.zeros(1, width, most, device=device)
        # Having freed a block this large, glibc keeps memory for reuse. Otherwise page faults cost more than the sums.
        np.empty(_RECYCLED, np.uint8)
        self._pools: dict[int, Tensor] = {}

    def reserve(self, slots: int, tags: int) -> None:
        """Have room for so many slots, at the size that so many tags can afford."""
        size = self._affordable(tags)
        if size < self.size or slots > len(self._particles):
            kept, self.size = _resized(self._particles, size), size
            self._particles = kept.new_zeros(max(slots + slots // 4, len(kept)), *kept.shape[1:])
            self._particles[: len(kept)] = kept

    def draw(self, slots: np.ndarray, means: Array, roots: Array) -> None:
        """Replace some tags' ensembles by Gaussians with (K, width) means and (K, width, 2) roots."""
        index, mean, root = (torch.as_tensor(part, device=self._device) for part in (slots, means, roots))
        self._particles[index] = mean.float()[..., None] + root.float() @ self._pool(self.size)[0, :2]

    def advance(self, update: Update, batches: Sequence[b.Batch]) -> tuple[Tensor, list[Array]]:
        """Update the batches' tags. Returns their ensembles in order of rank, and each batch's results."""
        results, count = [], sum(len(host.slots) for host in batches)
        ensembles = self._particles.new_empty(count, update.motion.size, self._affordable(count))
        for host, batch in zip(batches, b.upload(batches, self._device), strict=True):
            kept = bool(host.slots.any())  # Passing tags have batches of their own.
            pool = self._pool(self.size if kept else min(self.size, b.FEWEST))
            before = self._particles[..., : pool.shape[2]].index_select(0, batch.slots)
            passes, substeps = int(host.tags[:, b.PASSES].max()), update.motion.substeps(host.tags[:, b.DT].max())
            after, result = update(before, pool.index_select(0, batch.draws % len(pool)), batch, passes, substeps)
            if kept:
                self._particles.index_copy_(0, batch.slots, after)
            ensembles.index_copy_(0, batch.ranks, _resized(after[:, : update.motion.size], ensembles.shape[2]))
            results.append(result)
        flat = torch.cat([result.flatten() for result in results]).cpu().numpy().astype(np.float64)
        parts = np.split(flat, np.cumsum([result.numel() for result in results[:-1]], dtype=int))
        return ensembles, [part.reshape(len(r), -1) for part, r in zip(parts, results, strict=True)]

    def _affordable(self, tags: int) -> int:
        return min(self.size, max(b.FEWEST, _SHARED >> (tags - 1).bit_length())) if tags > 1 else self.size

    def _pool(self, size: int) -> Tensor:
        if size not in self._pools:
            self._pools[size] = draw_pool(size, self._seed, self._device)
        return self._pools[size]


def _resized(particles: Tensor, size: int) -> Tensor:
    if particles.shape[2] == size:
        return particles
    return particles[..., torch.arange(size, device=particles.device) * particles.shape[2] // size]
