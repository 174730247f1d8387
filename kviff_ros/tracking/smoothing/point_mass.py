"""A point-mass smoother, which scores a moving tag's readings again on a grid around its track.

A filter's particles may all have left the aisle that later readings show to be right. A grid loses no place.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from kviff_ros.core.estimate import Estimate, Evidence
from kviff_ros.core.readings import Array, Index
from kviff_ros.filters.grid_hmm import forward_backward
from kviff_ros.models.floor import Floor
from kviff_ros.models.grid import look_up
from kviff_ros.models.likelihood import unpacked
from kviff_ros.models.motion import Motion
from kviff_ros.models.sensor_model import SensorModel
from kviff_ros.models.site import Site
from kviff_ros.parameters.parameters import Parameters
from kviff_ros.tracking.smoothing.chains import Chains, column
from kviff_ros.tracking.smoothing.windows import Windows

_SIDES = 16, 32  # the fewest and the most cells along a window; more measure no better
_REACH = 5.0  # of the filter's standard deviations to each side: it is sometimes that far off, in the wrong aisle
_STRIDE = 0.5  # A velocity counts as a random walk with strides of this many standard deviations.
_BLOCKED = 4.0  # Minus the log odds of a blocked cell, for each standard deviation that a tag moves on.
_POWER_VARIANCE = 0.05  # of the logarithm, about 1 dB: how well the filter knows a tag's power in the end
_MOVING = 0.15  # A tag that moves for less of the time gains nothing from a grid,
_LEAP = 3.0  # and nor does one that moves more standard deviations than this between updates.
_LEAST_VISITS = 0.1  # The grid has no state for a tag that leaves the routes, so it prefers them less.
_JUMP = 1e-6  # The chance of a step to anywhere in the window.
_GROUP_CELLS = 1 << 21  # at once, which bounds the memory
_SCORED_CELLS = 1 << 14  # at once, which fit a CPU's cache


class Refined(NamedTuple):
    """Some rows' (R, 2) means, (R, 2, 2) covariances and (R, N, 2) particles, from the estimates' origin."""

    rows: Index
    means: Array
    covariances: Array
    positions: Tensor


class PointMassSmoother:
    """For estimates with this origin. It needs a linear motion model and sensors that do not average.

    It gains only among walls, and only for targets that keep their course. Any other it would draw to wide rooms.
    """

    def __init__(self, parameters: Parameters, site: Site, origin: Array, device: torch.device) -> None:
        self._likelihood = SensorModel(parameters, site).likelihood(device, origin)
        self._plans = [Floor.of(plan, device, origin) for plan in site.plans]
        self._motion, self._origin, self._device = Motion(parameters, device), origin, device
        self._bounds = np.reshape(parameters.area, (2, 2)) - origin if parameters.area else None
        self._applies = self._motion.is_linear and not any(parameters.sensors.smoothing)
        self._applies &= any(site.plans) and not self._motion.wanders
        self._ellipse_factor = parameters.targets.ellipse_factor

    def refined(
        self, estimates: Sequence[Estimate], chains: Chains, track: Array, floors: Index, effort: int, count: int
    ) -> Iterator[Refined]:
        """Windows follow the (R, 2) `track` on the (R,) `floors`. Each row gets `count` particles.

        A window has about two cells for each of the filter's `effort` particles, so that both take about as long.
        """
        parts = [estimate.evidence for estimate in estimates if estimate.evidence]
        if not self._applies or not parts:
            return
        side = int(np.clip(4 * round((2 * effort) ** 0.5 / 4), *_SIDES))
        positions = column(estimates, "positions") - self._origin
        covariances = column(estimates, "covariances") / self._ellipse_factor
        spreads = np.exp(chains.mean(np.log(covariances.trace(axis1=1, axis2=2) / 2) / 2, chains.mobility))
        powers, travel = np.log(column(estimates, "strengths"))[chains.last], self._motion.travel(chains.dts)
        sizes = 2 ** (np.rint(4 * np.log2(spreads * 2 * _REACH / side)) / 4)  # Only a few, so that tags share windows.
        steps = chains.mobility * travel * (travel.clip(_STRIDE * spreads) if self._motion.size == 4 else travel)
        suited = (chains.mean(chains.mobility) > _MOVING) & (chains.mean(travel < _LEAP * spreads) > 0.5)
        inside = np.concatenate([np.broadcast_to(each.table.inside, len(each.table)) for each in estimates])
        suited &= chains.mean(inside < 0.5) < _MOVING
        moves = suited[chains.order[chains.starts]]
        evidence = _stacked(parts)
        for levels in chains.groups(np.flatnonzero(moves & (chains.lengths > 1)), _GROUP_CELLS // side**2):
            rows, first = np.concatenate(levels), levels[0]
            windows = Windows(side, track[rows], sizes[rows], floors[rows], self._bounds, self._plans, self._device)
            points = windows.points.flatten(1, 2)[windows.of_rows]
            exposure = (steps[rows] / spreads[rows] ** 2).clip(max=1.0)
            scores = self._scores(points, floors[rows], Evidence(*(part[:, rows] for part in evidence)), powers[rows])
            scores += self._log_preference(points, floors[rows], windows) * self._tensor(exposure)[:, None]
            scores = scores.sub_(scores.amax(1, keepdim=True)).clamp_(min=-40).exp_()
            scores[: len(first)] = self._start(points[: len(first)], positions[first], covariances[first], sizes[first])
            counts, variances = list(map(len, levels)), steps[rows] / sizes[rows] ** 2
            masses = forward_backward(
                scores.view(-1, 1, side, side), counts, variances, _JUMP, windows.walls, windows.corners
            )
            yield Refined(rows, *_summary(masses.flatten(1), points, sizes[rows], count))

    def _scores(self, points: Tensor, floors: Index, evidence: Evidence, powers: Array) -> Tensor:
        """(R, cells) the log-likelihood of each cell."""
        floor, power = self._tensor(floors)[:, None, None], self._tensor(powers)[:, None, None]
        heard, missed = map(self._tensor, evidence)
        variance = torch.full_like(power, _POWER_VARIANCE)
        at_once, scores = (_SCORED_CELLS if self._device.type == "cpu" else _GROUP_CELLS) // points.shape[1], []
        for some in (slice(at, at + at_once) for at in range(0, len(points), at_once)):
            places = self._likelihood.places(points[some].mT.contiguous(), floor[some])
            links = unpacked(heard[:, some], missed[:, some])
            scores.append(self._likelihood.score(places, *links, power[some], variance[some]).log_likelihood[:, 0])
        return torch.cat(scores).nan_to_num_(-1e30, -1e30, -1e30)

    def _log_preference(self, points: Tensor, floors: Index, windows: Windows) -> Tensor:
        """(R, cells) what the plan and the places visited say of each cell."""
        preference, gain_map = windows.blocked[windows.of_rows].flatten(1) * -_BLOCKED, self._likelihood.gain_map
        if gain_map is None or gain_map.visits_table is None:
            return preference
        nodes = gain_map.grid.nearest(points[..., 0], points[..., 1], self._tensor(floors)[:, None])
        return preference + look_up(gain_map.visits_table, nodes).clamp_(min=_LEAST_VISITS).log_()

    def _start(self, points: Tensor, means: Array, covariances: Array, sizes: Array) -> Tensor:
        """The filter's estimate stands for all that came before a block: as Student's t, in case it was wrong."""
        gaps = points - self._tensor(means)[:, None]
        precision = self._tensor(np.linalg.inv(covariances + sizes[:, None, None] ** 2 / 4 * np.eye(2)))
        return (1 + (gaps @ precision * gaps).sum(2) / 4).pow(-3)

    def _tensor(self, values: np.ndarray) -> Tensor:
        return torch.as_tensor(values, dtype=torch.float32, device=self._device)


def _stacked(parts: list[Evidence]) -> Evidence:
    """The evidence of several estimates as one, padded with links of weight 0."""
    tables = []
    for pieces in zip(*parts, strict=True):
        width = max(piece.shape[2] for piece in pieces)
        padded = [np.pad(piece, [(0, 0), (0, 0), (0, width - piece.shape[2]), (0, 0)]) for piece in pieces]
        tables.append(np.hstack(padded))
    return Evidence(*tables)


def _summary(masses: Tensor, points: Tensor, sizes: Array, count: int) -> tuple[Array, Array, Tensor]:
    means = masses[:, None] @ points
    centred = points - means
    moments = torch.cat([means, (centred * masses[..., None]).mT @ centred], 1).double().cpu().numpy()
    covariances = (moments[:, 1:] + moments[:, 1:].swapaxes(1, 2)) / 2 + sizes[:, None, None] ** 2 / 12 * np.eye(2)
    marks = (torch.arange(count, device=masses.device) + 0.5) * 0.618034 % 1  # Any first few are evenly spread too.
    cells = torch.searchsorted(masses.cumsum(1), marks.repeat(len(masses), 1)).clamp_(max=masses.shape[1] - 1)
    return moments[:, 0], covariances, points.gather(1, cells[..., None].expand(-1, -1, 2))
