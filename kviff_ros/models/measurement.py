"""The signal law: what sensors read of targets.

A reading's mean is gain · Σ strength · amplitude / (r + offset)^exponent + background, seen on the sensors' scale.
"""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import grid_sample

from kviff_ros.accel.dispatch import runs_compiled
from kviff_ros.accel.loops.signal import summed_decay
from kviff_ros.core.scan import Scan
from kviff_ros.intake.registry import SensorRegistry
from kviff_ros.parameters.parameters import Parameters

_CHUNK = 1 << 22  # particles × targets × sensors that torch evaluates at once


class GainMap:
    """What each declared sensor hears above the law, and how noisy readings are, over a grid of target positions."""

    def __init__(self, parameters: Parameters, device: torch.device) -> None:
        shape = parameters["map.shape"]
        gains = np.reshape(parameters["map.gain_db"], (-1, *shape)) * (math.log(10) / 10)
        self._unmapped = len(gains)  # A layer of zeros for sensors that join later.
        self._gains = torch.as_tensor(np.concatenate([gains, np.zeros((1, *shape))]), device=device)
        factor = parameters["map.noise_factor"] or np.ones(shape)
        self._noise = torch.as_tensor(np.reshape(factor, (1, *shape)), device=device)
        self.least_noise, self.noise_varies = float(np.min(factor)), bool(np.ptp(factor))
        half = parameters["map.spacing"] * (np.array(shape[::-1]) - 1) / 2
        self._centre, self._half = torch.as_tensor(np.stack([half + parameters["map.origin"], half]), device=device)

    def layers(self, rows: np.ndarray) -> Tensor:
        return self._gains[torch.as_tensor(rows.clip(max=self._unmapped), device=self._gains.device)]

    def noise_factor(self, positions: Tensor) -> Tensor:
        """The (N, 1) geometric mean over the targets at (N, K, 2) positions."""
        return self.sample(self._noise, positions).log_().mean(1).exp_()

    def sample(self, layers: Tensor, positions: Tensor) -> Tensor:
        """(m, rows, columns) layers at (..., 2) positions, bilinear and constant past the border, as (..., m)."""
        grid = ((positions - self._centre) / self._half).reshape(1, 1, -1, 2)
        values = grid_sample(layers[None], grid, padding_mode="border", align_corners=True)
        return values[0, :, 0].T.reshape(*positions.shape[:-1], len(layers))


class ScanLikelihood:
    """One frame's sensors and readings, on the device.

    `around` is (N, K, 2) where the targets are thought to be, which sets the noise of `residual` if a map varies it.
    """

    def __init__(
        self, scan: Scan, layout: SensorRegistry, parameters: Parameters, residual_map: GainMap | None, around: Tensor
    ) -> None:
        self._scale = parameters["sensors.scale"]
        self._exponent, self._offset = parameters["signal.exponent"], parameters["signal.offset"]
        noise = 1.0 if self._scale == "counts" else layout.noise[scan.rows]
        columns = [
            *scan.positions[:, :2].T,
            np.square(scan.positions[:, 2] - parameters["targets.height"]),
            layout.gain[scan.rows] * parameters["signal.amplitude"],
            layout.background[scan.rows],
            scan.values,
            np.sqrt(scan.repeats) / noise,
        ]
        self._table = torch.as_tensor(np.array(columns), device=around.device)
        self._x, self._y, self._height2, self._gain, self._background, self._values, self._sharpness = self._table
        self.positions = self._table[:2].T
        self._map = residual_map
        self._compiled = residual_map is None and self._exponent in (1.0, 2.0) and runs_compiled(around)
        if residual_map is not None:
            self._layers = residual_map.layers(scan.rows)
            self._usual = residual_map.noise_factor(around).mean() if around.numel() else 1.0
            self._sharpness = self._sharpness / self._usual

    def decay(self, positions: Tensor) -> Tensor:
        """What is left of unit strength from (..., 2) positions at each sensor, as (..., m)."""
        dx, dy = positions[..., :1] - self._x, positions[..., 1:] - self._y
        reach = dx.square_().addcmul_(dy, dy).add_(self._height2).sqrt_().add_(self._offset)
        if self._map is None:
            return reach.pow_(-self._exponent)
        return reach.log_().mul_(-self._exponent).add_(self._map.sample(self._layers, positions)).exp_()

    def total(self, positions: Tensor, strengths: Tensor) -> Tensor:
        """The (N, m) sum of `decay` over (N, K, 2) positions, weighted by (N, K) strengths."""
        if self._compiled:
            return summed_decay(positions, strengths, self._table, self._offset, self._exponent, False)
        rows = max(1, _CHUNK // max(1, positions.shape[1] * len(self._x)))
        parts = zip(positions.split(rows), strengths.split(rows), strict=True)
        return torch.cat([self.decay(where).mul_(strength[..., None]).sum(1) for where, strength in parts])

    def residual(self, total: Tensor) -> Tensor:
        """(prediction − reading) / noise for (..., m) totals."""
        mean = torch.addcmul(self._background, total, self._gain)
        if self._scale == "db":
            gap = mean.clamp_(min=1e-300).log10_().mul_(10).sub_(self._values)
        elif self._scale == "counts":
            # The signed root of the Poisson deviance: its square is exactly −2 log-likelihood, however few the counts.
            gap = mean.clamp_(min=1e-12) - self._values
            gap = (gap + torch.xlogy(self._values, self._values / mean)).clamp_(min=0).mul_(2).sqrt_().copysign_(gap)
        else:
            gap = mean.sub_(self._values)
        return gap.mul_(self._sharpness).clamp_(-1e9, 1e9)

    def evidence(self, positions: Tensor, strengths: Tensor) -> Tensor:
        """Residuals of (N, K, 2) positions and (N, K) strengths whose squares add up to −2 log likelihood.

        Where a map varies the noise, each particle has its own, and the Gaussians' normaliser is one more channel.
        """
        if self._compiled and self._scale == "linear":
            return summed_decay(positions, strengths, self._table, self._offset, self._exponent, True)
        gaps = self.residual(self.total(positions, strengths))
        if self._map is None or not self._map.noise_varies or not positions.shape[1]:
            return gaps
        factor = self._map.noise_factor(positions)
        normaliser = (factor / self._map.least_noise).log_().clamp_(min=0).mul_(2 * gaps.shape[1]).sqrt_()
        return torch.cat([gaps * (self._usual / factor), normaliser], 1)


def prepare_signal(device: torch.device) -> None:
    """Compile now, so that the first reading does not wait."""
    if runs_compiled(torch.empty(0, device=device)):
        summed_decay(np.ones((1, 1, 2)), np.ones((1, 1)), np.ones((7, 1)), 1.0, 1.0, False)
