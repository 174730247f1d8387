"""A point-mass smoother, which scores a moving tag's readings again on a grid around its track.

A filter's particles may all have left the aisle that later readings show to be right. A grid loses no place.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from kviff_ros.core.estimate import Estimate
from kviff_ros.core.readings import Array
from kviff_ros.models.floor import Floor
from kviff_ros.models.floor_plan import FloorPlan
from kviff_ros.models.measurement import MeasurementModel
from kviff_ros.models.motion import Motion
from kviff_ros.parameters.parameters import Parameters
from kviff_ros.tracking.smoothing.chains import Chains, Index, column
from kviff_ros.tracking.smoothing.walk import forward_backward
from kviff_ros.tracking.smoothing.windows import Windows
from kviff_ros.tracking.tagged import batch as b
from kviff_ros.tracking.tagged.device.likelihood import TagLikelihood
from kviff_ros.tracking.tagged.device.map_table import MapTable, look_up

_SIDES = 16, 32  # the fewest and the most cells along a window; more measure no better
_REACH = 5.0  # of the filter's standard deviations to each side: it is sometimes that far off, in the wrong aisle
_STRIDE = 0.5  # A velocity counts as a random walk with strides of this many standard deviations.
_BLOCKED = 4.0  # Minus the log odds of a blocked cell, for each standard deviation that a tag moves on.
_POWER_VARIANCE = 0.05  # of the logarithm, about 1 dB: how well the filter knows a tag's power in the end
_MOVING = 0.15  # A tag that moves for less of the time gains nothing from a grid,
_LEAP = 3.0  # and nor does one that moves more standard deviations than this between updates.
_VALUE = 5  # The row of `Evidence.readings` that holds the values.
_GROUP_CELLS, _SCORED_CELLS = (
    1 << 21,
    1 << 14,
)  # at once: the first bounds the memory, and the second fits a CPU's cache


class Refined(NamedTuple):
    """Some rows' (R, 2) means, (R, 2, 2) covariances and (R, N, 2) particles, from the estimates' origin."""

    rows: Index
    means: Array
    covariances: Array
    positions: Tensor


class PointMassSmoother:
    """For estimates with this origin. It needs their `evidence` and a linear motion model, or refines nothing."""

    def __init__(self, parameters: Parameters, plan: FloorPlan | None, origin: Array, device: torch.device) -> None:
        table = MapTable(parameters, origin, device) if parameters.map.shape else None
        self._likelihood = TagLikelihood(parameters, MeasurementModel(parameters), table)
        self._floor = None if plan is None else Floor(plan, device, origin)
        self._motion, self._origin, self._device = Motion(parameters, device), origin, device
        self._bounds = np.reshape(parameters.area, (2, 2)) - origin if parameters.area else None

    def refined(
        self, estimates: Sequence[Estimate], chains: Chains, track: Array, effort: int, count: int
    ) -> Iterator[Refined]:
        """Windows follow the (R, 2) `track`. Each row gets `count` particles.

        A window has about two cells for each of the filter's `effort` particles, so that both take about as long.
        """
        if not self._motion.is_linear or any(
            estimate.evidence is None for estimate in estimates if len(estimate.table)
        ):
            return
        side = int(np.clip(4 * round((2 * effort) ** 0.5 / 4), *_SIDES))
        positions, covariances = column(estimates, "positions") - self._origin, column(estimates, "covariances")
        spreads = np.exp(chains.mean(np.log(covariances.trace(axis1=1, axis2=2) / 2) / 2, chains.mobility))
        powers, travel = np.log(column(estimates, "strengths"))[chains.last], self._motion.travel(chains.dts)
        sizes = 2 ** (np.rint(4 * np.log2(spreads * 2 * _REACH / side)) / 4)  # Only a few, so that tags share windows.
        steps = chains.mobility * travel * (travel.clip(_STRIDE * spreads) if self._motion.size == 4 else travel)
        suited = (chains.mean(chains.mobility) > _MOVING) & (chains.mean(travel < _LEAP * spreads) > 0.5)
        moves = suited[chains.order[chains.starts]]
        evidence = _stacked([estimate.evidence for estimate in estimates if len(estimate.table)])
        for levels in chains.groups(np.flatnonzero(moves & (chains.lengths > 1)), _GROUP_CELLS // side**2):
            rows, first = np.concatenate(levels), levels[0]
            windows = Windows(side, track[rows], sizes[rows], self._bounds, self._floor, self._device)
            points = windows.points.flatten(1, 2)[windows.of_rows]
            exposure = (steps[rows] / spreads[rows] ** 2).clip(max=1.0)
            scores = self._scores(points, windows.blocked[windows.of_rows], evidence, rows, powers[rows], exposure)
            scores[: len(first)] = self._start(points[: len(first)], positions[first], covariances[first], sizes[first])
            masses = forward_backward(
                scores.view(-1, side, side), windows, list(map(len, levels)), steps[rows] / sizes[rows] ** 2
            )
            yield Refined(rows, *_summary(masses.flatten(1), points, sizes[rows], count))

    def _scores(
        self, points: Tensor, blocked: Tensor, evidence: b.Evidence, rows: Index, powers: Array, exposure: Array
    ) -> Tensor:
        """(R, cells) the likelihood of each cell, times what the plan and the places visited say of it."""
        scores, table = blocked.flatten(1)[:, None] * -_BLOCKED, self._likelihood.table
        if table is not None and table.log_visits is not None:
            scores += look_up(table.log_visits, table.cells(points.mT))
        scores *= self._tensor(exposure)[:, None, None]
        power = self._tensor(np.column_stack([powers, np.full(len(rows), _POWER_VARIANCE)]))[..., None]
        evidence = b.Evidence(*map(self._tensor, b.evidence(evidence, rows)[:3]))
        at_once = (_SCORED_CELLS if self._device.type == "cpu" else _GROUP_CELLS) // points.shape[1]
        for some in (slice(at, at + at_once) for at in range(0, len(rows), at_once)):
            places = points[some].mT.contiguous()
            fit = self._likelihood.fit(places, power[some].expand_as(places), b.evidence(evidence, some))
            scores[some] += fit.log_likelihood
        return scores.sub_(scores.amax(2, keepdim=True)).clamp_(min=-40).exp_()[:, 0]

    def _start(self, points: Tensor, means: Array, covariances: Array, sizes: Array) -> Tensor:
        """The filter's estimate stands for all that came before a block: as Student's t, in case it was wrong."""
        gaps = points - self._tensor(means)[:, None]
        precision = self._tensor(np.linalg.inv(covariances + sizes[:, None, None] ** 2 / 4 * np.eye(2)))
        return (1 + (gaps @ precision * gaps).sum(2) / 4).pow(-3)

    def _tensor(self, values: np.ndarray) -> Tensor:
        return torch.as_tensor(values, dtype=torch.float32, device=self._device)


def _stacked(parts: list[b.Evidence]) -> b.Evidence:
    """The evidence of several estimates as one, with the readings of a moving tag as they were read.

    The filter's innovations take out the fading, and so run ahead of a moving tag. Only their weights are kept.
    """
    ends, tables = np.cumsum([0, *(len(part.tags) for part in parts)]), []
    readings = [part.readings.copy() for part in parts]
    for table, part in zip(readings, parts, strict=True):
        table[_VALUE] += (part.values - table[_VALUE]) * part.tags[:, b.MOBILITY]
    for pieces in (readings, [part.silences for part in parts]):
        table = np.zeros((len(pieces[0]), ends[-1], max(piece.shape[2] for piece in pieces), 1), np.float32)
        table[2] = 1.0  # As in each piece, so that a missing reading has a finite residual.
        for start, piece in zip(ends, pieces, strict=False):
            table[:, start : start + piece.shape[1], : piece.shape[2]] = piece
        tables.append(table)
    return b.Evidence(np.concatenate([part.tags for part in parts]), *tables)


def _summary(masses: Tensor, points: Tensor, sizes: Array, count: int) -> tuple[Array, Array, Tensor]:
    means = masses[:, None] @ points
    centred = points - means
    moments = torch.cat([means, (centred * masses[..., None]).mT @ centred], 1).double().cpu().numpy()
    covariances = (moments[:, 1:] + moments[:, 1:].swapaxes(1, 2)) / 2 + sizes[:, None, None] ** 2 / 12 * np.eye(2)
    marks = (torch.arange(count, device=masses.device) + 0.5) * 0.618034 % 1  # Any first few are evenly spread too.
    cells = torch.searchsorted(masses.cumsum(1), marks.repeat(len(masses), 1)).clamp_(max=masses.shape[1] - 1)
    return moments[:, 0], covariances, points.gather(1, cells[..., None].expand(-1, -1, 2))
