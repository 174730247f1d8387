"""Fixed-lag smoothing in blocks, which bounds the memory."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Protocol

import torch

from kviff_ros.core.estimate import Estimate
from kviff_ros.io.formats.site import read_site
from kviff_ros.models.floor_plan import FloorPlan
from kviff_ros.models.site import Site
from kviff_ros.parameters.parameters import Parameters
from kviff_ros.tracking.placing import Placing
from kviff_ros.tracking.smoothing.independent import IndependentSmoother
from kviff_ros.tracking.smoothing.joint import JointSmoother

LAG, LAG_UPDATES = 30.0, 50  # An estimate waits for both. Later readings say next to nothing of a moving target.
_LAGS_HELD = 5  # The last of them is passed over again with the next block, so more would save little time.
MOST_BYTES = 128_000_000  # held at once; with thousands of tags this is what sets the lag
_MOST_UPDATES = 4000  # held at once, since a grid is kept for each of one tag's
_ESTIMATE_BYTES, _TARGET_BYTES, _READING_BYTES = 4000, 400, 60  # beside the particles


class Smoother(Protocol):
    def kept(self, estimate: Estimate) -> Estimate:
        """The estimate with no more particles than the backward pass needs."""

    def backward(self, estimates: Sequence[Estimate], count: int) -> list[Estimate]:
        """The first `count` of some kept estimates, given all of them."""


def smoothed(
    estimates: Iterable[Estimate], parameters: Parameters, plan: FloorPlan | None = None
) -> Iterator[Estimate]:
    """A tracker's estimates again, in order and with the same targets and stamps, now given later readings too.

    Args:
        estimates: All that one tracker gave. They are read only a bounded way ahead.
        parameters: That tracker's.
        plan: Its floor plan, if that is not the one of `floor.map`.
    """
    site = read_site(parameters)
    if plan is not None:
        site = replace(site, plans=(plan, *site.plans[1:]))
    placing = Placing(site, parameters.targets.ellipse_factor)
    for smoother, held, count in _blocks(estimates, parameters, site):
        with torch.inference_mode():
            block = [placing(estimate) for estimate in smoother.backward(held, count)]
        if count == len(held):
            placing.reset()
        yield from block


def _blocks(
    estimates: Iterable[Estimate], parameters: Parameters, site: Site
) -> Iterator[tuple[Smoother, list[Estimate], int]]:
    """Stretches of estimates, and how many of each are due. Nothing is smoothed across a step back in time."""
    smoother: Smoother | None = None
    held: list[Estimate] = []
    size, kind = 0, None
    for estimate in estimates:
        # An update in which every tag was refused has no evidence, and is of whatever kind came before.
        alone = estimate.evidence is not None or estimate.table.names is not None
        changed = kind != (alone, estimate.ensemble.device, *estimate.origin) and (len(estimate.table) or not smoother)
        if smoother and held and (changed or estimate.time < held[-1].time):
            yield smoother, held, len(held)
            held, size = [], 0
        if changed or smoother is None:  # At the start, at a restart, and when a GPU has failed.
            kind = (alone, estimate.ensemble.device, *estimate.origin)
            chosen = IndependentSmoother if alone else JointSmoother
            smoother = chosen(parameters, site, estimate.origin, estimate.ensemble.device)
        held.append(smoother.kept(estimate))
        size += _bytes(held[-1])
        if count := _due(held, size):
            yield smoother, held, count
            held = held[count:]
            size = sum(map(_bytes, held))
    if smoother and held:
        yield smoother, held, len(held)


def _due(held: list[Estimate], size: int) -> int:
    count = len(held) * (_LAGS_HELD - 1) // _LAGS_HELD
    waited = len(held) - count >= LAG_UPDATES and held[-1].time - held[count].time >= LAG
    return count if waited or size > MOST_BYTES or len(held) >= _MOST_UPDATES else 0


def _bytes(estimate: Estimate) -> int:
    particles = estimate.ensemble.numel() * estimate.ensemble.element_size()
    particles += sum(part.nbytes for part in estimate.evidence or ())
    return particles + _ESTIMATE_BYTES + _TARGET_BYTES * len(estimate.table) + _READING_BYTES * len(estimate.surprise)
