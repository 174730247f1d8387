"""The measurement model for many tags at once, with each particle's power integrated out."""

from typing import NamedTuple

import torch
from torch import Tensor

from kviff_ros.models.measurement import MeasurementModel
from kviff_ros.models.signal_law import DB
from kviff_ros.parameters.parameters import Parameters
from kviff_ros.tracking.tagged import batch as b
from kviff_ros.tracking.tagged.device.map_table import MapTable, look_up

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
        self._scale, self._law, self.table, self._gap = model.scale.name, model.law, table, model.scale.gap
        self._dof = {"gaussian": _GAUSSIAN, "student_t": parameters.sensors.dof}.get(parameters.sensors.tails, _DOF)
        # In dB and with no noise floor, power and distance simply add, which saves an exponential and a logarithm.
        self._additive = model.scale.name == "db" and not model.background.any()

    def fit(self, positions: Tensor, power: Tensor, batch: b.Batch | b.Evidence, iterations: int = 1) -> Fit:
        """Each particle has a Kalman filter for its log power, which is iterated where that is not linear."""
        mean, variance, mobility = power[:, :1], power[:, 1:], batch.tags[:, b.MOBILITY]
        cells = None if self.table is None else self.table.cells(positions)
        *_, values, precision, _ = batch.readings
        log_signal = self._log_signal(positions, mean, cells, batch.readings)
        cost, silent_pull = self._silence(self._log_signal(positions, mean, cells, batch.silences), batch.silences)
        trust: Tensor | float = 1.0
        if self.table is not None and self.table.noise is not None and cells is not None:
            # At rest an innovation is all white noise, whose size says nothing of the place.
            factor = look_up(self.table.noise, cells)
            factor = factor.mean(2, keepdim=True).lerp(factor, mobility)
            trust, cost = (
                factor.square().reciprocal_(),
                cost.addcmul_(factor.log(), (precision > 0).sum(1, keepdim=True)),
            )
        if self._additive:
            slopes = DB * precision
            residuals = log_signal.sub_(values / DB).mul_(slopes)
            shrink = (variance * trust * (slopes.mT @ slopes)).add_(1)
            pull = (slopes.mT @ residuals.clamp(-_CLIPPED, _CLIPPED)).mul_(trust).add_(silent_pull)
            shift = pull.mul_(variance).div_(shrink).neg_()
            residuals.addcmul_(slopes, shift)
        else:
            signal, shift = log_signal.clamp_(-80, 60).exp_(), torch.zeros_like(mean)
            residuals = self._residuals(signal, batch.readings)
            for _ in range(iterations):
                slopes = self._slopes(signal, batch.readings)
                shrink = (variance * trust * slopes.square().sum(1, keepdim=True)).add_(1)
                pull = (slopes * residuals).sum(1, keepdim=True).mul_(trust).add_(silent_pull)
                step = pull.mul_(variance).add_(shift).div_(shrink).neg_().clamp_(-4, 4)
                # On the linear scale the readings are linear in the power itself.
                step = step.clamp_(min=-0.98).log1p_() if self._scale == "linear" else step
                shift, signal = shift + step, signal.mul_(step.exp())
                residuals = self._residuals(signal, batch.readings)
        # The innovations of a resting tag add up to the mean of its readings only under a Gaussian law.
        dof = (self._dof / (mobility + 1e-9)).clamp_(max=_GAUSSIAN)
        misfit = residuals.square().mul_(trust / dof).add_(1).log_().sum(1, keepdim=True).mul_(dof + 1)
        misfit.addcdiv_(shift.square(), variance + 1e-12).add_(shrink.log())
        power = torch.cat([(mean + shift).clamp_(-_POWER_REACH, _POWER_REACH), variance / shrink], 1)
        return Fit(cost.addcmul_(silent_pull, shift).add_(misfit, alpha=0.5).neg_(), power, residuals)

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

    def _residuals(self, signal: Tensor, readings: Tensor) -> Tensor:
        *_, background, values, precision, _ = readings
        return self._gap(signal + background, values).mul_(precision).clamp_(-1e9, 1e9)

    def _slopes(self, signal: Tensor, readings: Tensor) -> Tensor:
        """Of the residuals, in the logarithm of the power."""
        *_, background, _, precision, _ = readings
        if self._scale != "linear":
            mean = signal + background
            signal = signal / mean.sqrt_() if self._scale == "counts" else (signal / mean).mul_(DB)
        return (signal * precision).clamp_(max=1e9)
