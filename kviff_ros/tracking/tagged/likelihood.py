"""The measurement model for many tags at once, with each particle's power integrated out."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate

from kviff_ros.core.readings import Array
from kviff_ros.models.measurement import MeasurementModel, scaled_gap
from kviff_ros.models.signal_law import DB
from kviff_ros.parameters.parameters import Parameters

_FINER = 4  # The map is interpolated once, this much finer, so that a particle needs one look-up and not four.
_TABLE_VALUES = 8_000_000
_POWER_REACH = 20.0  # Readings that no tag can give would otherwise drive the logarithm of its power to overflow.
_CLIPPED = 3.0  # standard deviations that one reading counts for in the power


class MapTable:
    """`map.*` as flat tables on a fine grid."""

    def __init__(self, parameters: Parameters, origin: Array, device: torch.device) -> None:
        given, (rows, columns) = parameters.map, parameters.map.shape
        finer = max(1, min(_FINER, math.isqrt(_TABLE_VALUES // len(given.gain_db))))
        shape = (rows - 1) * finer + 1, (columns - 1) * finer + 1

        def table(values: Array) -> Tensor:
            layers = torch.as_tensor(values, dtype=torch.float32, device=device).view(1, -1, rows, columns)
            return interpolate(layers, shape, mode="bilinear", align_corners=True).flatten()

        self._gains = table(np.append(given.gain_db, np.zeros(rows * columns)) / DB)  # The zeros are for new sensors.
        self.noise = table(np.array(given.noise_factor)) if given.noise_factor else None
        self.log_visits = table(np.log(given.visits)) if given.visits else None
        self._layers, self._shape, self._scale = len(parameters.sensors.ids), shape, finer / given.spacing
        self._corner = ((given.origin - origin) * self._scale - 0.5).tolist()

    def cells(self, positions: Tensor) -> Tensor:
        """(K, 1, N) for (K, 2, N)."""
        column = (positions[:, :1] * self._scale - self._corner[0]).clamp_(0, self._shape[1] - 1).int()
        row = (positions[:, 1:] * self._scale - self._corner[1]).clamp_(0, self._shape[0] - 1).int()
        return column.add_(row, alpha=self._shape[1])

    def log_gains(self, cells: Tensor, sensors: Tensor) -> Tensor:
        return look_up(self._gains, cells + sensors.clamp(max=self._layers).int() * (self._shape[0] * self._shape[1]))


def look_up(table: Tensor, cells: Tensor) -> Tensor:
    return table.index_select(0, cells.flatten()).view(cells.shape)


class Fit(NamedTuple):
    """(K, 1, N) log-likelihoods, (K, 2, N) updated mean and variance of the log power, and (K, m, N) residuals."""

    log_likelihood: Tensor
    power: Tensor
    residuals: Tensor


class TagLikelihood:
    """Student-t noise about the signal law and the map."""

    def __init__(self, parameters: Parameters, model: MeasurementModel, table: MapTable | None) -> None:
        self._scale, self._law, self.table = model.scale, model.law, table
        self._dof = 1e4 if parameters.sensors.tails == "gaussian" else parameters.sensors.dof
        # In dB and with no noise floor, power and distance simply add, which saves an exponential and a logarithm.
        self._additive = model.scale == "db" and not model.background.any()

    def fit(self, positions: Tensor, power: Tensor, readings: Tensor, mobility: Tensor) -> Fit:
        """Each particle has a Kalman filter for its log power (Rao-Blackwellisation; Doucet et al. 2000)."""
        x, y, height, gain, background, values, precision, sensors = readings
        mean, variance = power[:, :1], power[:, 1:]
        dx, dy = positions[:, :1] - x, positions[:, 1:] - y
        log_signal = self._law.log_decay(dx.square_().addcmul_(dy, dy).add_(height).sqrt_()).add_(mean)
        factor = None
        if self.table is not None:
            cells = self.table.cells(positions)
            log_signal += self.table.log_gains(cells, sensors)
            if self.table.noise is not None:  # At rest an innovation is all white noise, which the map does not vary.
                factor = look_up(self.table.noise, cells).sub_(1).mul_(mobility).add_(1)
        if self._additive:
            slopes = DB * precision
            residuals = log_signal.add_(gain - values / DB).mul_(slopes)
            pull, information = slopes.mT @ residuals.clamp(-2 * _CLIPPED, 2 * _CLIPPED), slopes.mT @ slopes
        else:
            signal = log_signal.add_(gain).clamp_(-80, 80).exp_()
            residuals = scaled_gap(self._scale, signal + background, values).mul_(precision)
            slopes = self._slopes(signal, signal + background).mul_(precision).clamp_(max=1e9)
            pull, information = (slopes * residuals).sum(1, keepdim=True), slopes.square().sum(1, keepdim=True)
        if factor is not None:
            pull, information = pull / factor.square(), information / factor.square()
        shrink = torch.addcmul(torch.ones_like(variance), variance, information)
        shift = pull.mul_(variance).div_(shrink).neg_()
        if self._additive:
            residuals.addcmul_(slopes, shift)
        else:
            shift = shift.clamp_(min=-0.99).log1p_() if self._scale == "linear" else shift.clamp_(-5, 5)
            residuals = scaled_gap(self._scale, signal.mul_(shift.exp()).add_(background), values).mul_(precision)
        if factor is not None:
            residuals /= factor
        squares = residuals.clamp_(-1e9, 1e9).square().div_(self._dof).add_(1).log_().sum(1, keepdim=True)
        cost = squares.mul_(self._dof + 1).addcdiv_(shift.square(), variance + 1e-12).add_(shrink.log())
        if factor is not None:
            cost.addcmul_(factor.log_(), (precision > 0).sum(1, keepdim=True), value=2)
        return Fit(
            cost.mul_(-0.5),
            torch.cat([(mean + shift).clamp_(-_POWER_REACH, _POWER_REACH), variance / shrink], 1),
            residuals,
        )

    def _slopes(self, signal: Tensor, mean: Tensor) -> Tensor:
        """Of the gap, in the logarithm of the power."""
        if self._scale == "linear":
            return signal.clone()
        return signal / mean.sqrt_() if self._scale == "counts" else (signal / mean).mul_(DB)
