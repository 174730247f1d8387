"""The measurement model for many tags at once, with each particle's power integrated out."""

from typing import NamedTuple

import torch
from torch import Tensor

from kviff_ros.models.measurement import MeasurementModel, scaled_gap
from kviff_ros.models.signal_law import DB
from kviff_ros.parameters.parameters import Parameters
from kviff_ros.tracking.tagged import batch as b
from kviff_ros.tracking.tagged.map_table import MapTable, look_up

_POWER_REACH = 20.0  # Readings that no tag can give would otherwise drive the logarithm of its power to overflow.
_DOF, _GAUSSIAN = 8.0, 500.0  # degrees of freedom: by default, and as many as single precision can take
_CLIPPED = 6.0  # standard deviations that one reading counts for in the power
_MISSED = 0.15  # The share of packets that a sensor misses however loud they are: collisions, and its other channels.
_LOGISTIC = 1.7  # The normal distribution function is close to the logistic one of this multiple.


class Fit(NamedTuple):
    """(K, 1, N) log-likelihoods, (K, 2, N) updated mean and variance of the log power, and (K, m, N) residuals."""

    log_likelihood: Tensor
    power: Tensor
    residuals: Tensor


class TagLikelihood:
    """Student-t noise about the signal law and the map."""

    def __init__(self, parameters: Parameters, model: MeasurementModel, table: MapTable | None) -> None:
        self._scale, self._law, self.table = model.scale, model.law, table
        self._dof = {"gaussian": _GAUSSIAN, "student_t": parameters.sensors.dof}.get(parameters.sensors.tails, _DOF)
        # In dB and with no noise floor, power and distance simply add, which saves an exponential and a logarithm.
        self._additive = model.scale == "db" and not model.background.any()

    def fit(self, positions: Tensor, power: Tensor, batch: b.Batch | b.Evidence) -> Fit:
        """Each particle has a Kalman filter for its log power (Rao-Blackwellisation)."""
        mean, variance, mobility = power[:, :1], power[:, 1:], batch.tags[:, b.MOBILITY]
        cells = None if self.table is None else self.table.cells(positions)
        *_, background, values, precision, _ = batch.readings
        log_signal = self._log_signal(positions, mean, cells, batch.readings)
        if self._additive:
            slopes = DB * precision
            residuals = log_signal.sub_(values / DB).mul_(slopes)
            pull, information = slopes.mT @ residuals.clamp(-_CLIPPED, _CLIPPED), slopes.mT @ slopes
        else:
            signal = log_signal.clamp_(-80, 80).exp_()
            residuals = scaled_gap(self._scale, signal + background, values).mul_(precision)
            slopes = self._slopes(signal, signal + background).mul_(precision).clamp_(max=1e9)
            pull, information = (slopes * residuals).sum(1, keepdim=True), slopes.square().sum(1, keepdim=True)
        factor = None
        if self.table is not None and self.table.noise is not None and cells is not None:
            # At rest an innovation is all white noise, whose size says nothing of the place.
            factor = look_up(self.table.noise, cells)
            factor = factor.mean(2, keepdim=True).lerp(factor, mobility)
            pull, information = pull / factor.square(), information / factor.square()
        silence, silent_pull = self._silence(self._log_signal(positions, mean, cells, batch.silences), batch.silences)
        shrink = (variance * information).add_(1)
        shift = pull.add_(silent_pull).mul_(variance).div_(shrink).neg_()
        if self._additive:
            residuals.addcmul_(slopes, shift)
        else:
            shift = shift.clamp_(min=-0.99).log1p_() if self._scale == "linear" else shift.clamp_(-5, 5)
            residuals = scaled_gap(self._scale, signal.mul_(shift.exp()).add_(background), values).mul_(precision)
            residuals.clamp_(-1e9, 1e9)
        squares = residuals.square() if factor is None else (residuals / factor).square_()
        if factor is not None:
            silence.addcmul_(factor.log_(), (precision > 0).sum(1, keepdim=True))
        # The innovations of a resting tag add up to the mean of its readings only under a Gaussian law.
        dof = (self._dof / (mobility + 1e-9)).clamp_(max=_GAUSSIAN)
        cost = squares.div_(dof).add_(1).log_().sum(1, keepdim=True).mul_(dof + 1)
        cost.addcdiv_(shift.square(), variance + 1e-12).add_(shrink.log())
        power = torch.cat([(mean + shift).clamp_(-_POWER_REACH, _POWER_REACH), variance / shrink], 1)
        return Fit(silence.addcmul_(silent_pull, shift).add_(cost, alpha=0.5).neg_(), power, residuals)

    def _log_signal(self, positions: Tensor, log_power: Tensor, cells: Tensor | None, channels: Tensor) -> Tensor:
        """(K, m, N) what each of a tag's sensors gets from each of its particles."""
        x, y, height, log_gain, *_, sensors = channels
        dx, dy = positions[:, :1] - x, positions[:, 1:] - y
        log_signal = self._law.log_decay(dx.square_().addcmul_(dy, dy).add_(height).sqrt_()).add_(log_gain)
        if self.table is not None and cells is not None:
            log_signal += self.table.log_gains(cells, sensors)
        return log_signal.add_(log_power)

    def _silence(self, log_signal: Tensor, silences: Tensor) -> tuple[Tensor, Tensor]:
        """Minus the log chance that these sensors heard nothing, and its slope in the log power: (K, 1, N) each."""
        *_, weight, threshold, precision, _ = silences
        steepness = _LOGISTIC * DB * precision
        faint = log_signal.sub_(threshold / DB).mul_(-steepness).clamp_(-20, 20).sigmoid_()
        chance = faint + _MISSED / (1 - _MISSED)
        slope = faint.addcmul_(faint, faint, value=-1).div_(chance)
        return -weight.mT @ chance.log_(), (weight * steepness).mT @ slope

    def _slopes(self, signal: Tensor, mean: Tensor) -> Tensor:
        """Of the gap, in the logarithm of the power."""
        if self._scale == "linear":
            return signal.clone()
        return signal / mean.sqrt_() if self._scale == "counts" else (signal / mean).mul_(DB)
