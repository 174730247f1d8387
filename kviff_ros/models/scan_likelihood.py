"""One scan of summed signals under the measurement model, on the device."""

import numpy as np
import torch
from torch import Tensor

from kviff_ros.accel.dispatch import runs_compiled
from kviff_ros.accel.loops.signal import summed_decay
from kviff_ros.core.scan import Scan
from kviff_ros.models.gain_map import GainMap
from kviff_ros.models.measurement import MeasurementModel, scaled_gap

_CHUNK = 1 << 22  # particles × targets × sensors that torch evaluates at once


class ScanLikelihood:
    """One scan's sensors and readings, on the device.

    `around` is (N, K, 2) where the targets are thought to be, which sets the noise of `residual` if a map varies it.
    """

    def __init__(self, model: MeasurementModel, scan: Scan, residual_map: GainMap | None, around: Tensor) -> None:
        self._scale, self._law = model.scale, model.law
        columns = [
            *model.channels(scan.rows, scan.positions),
            scan.values,
            np.sqrt(scan.repeats) / model.noise[scan.rows],
        ]
        self._table = torch.as_tensor(np.array(columns), device=around.device)
        self._x, self._y, self._height2, self._gain, self._background, self._values, self._sharpness = self._table
        self.positions = self._table[:2].T
        self._map = residual_map
        self._compiled = residual_map is None and self._law.exponent in (1.0, 2.0) and runs_compiled(around)
        if residual_map is not None:
            self._layers = residual_map.layers(scan.rows)
            self._usual = residual_map.noise_factor(around).mean() if around.numel() else 1.0
            self._sharpness = self._sharpness / self._usual

    def decay(self, positions: Tensor) -> Tensor:
        """What is left of unit strength from (..., 2) positions at each sensor, as (..., m)."""
        dx, dy = positions[..., :1] - self._x, positions[..., 1:] - self._y
        distance = dx.square_().addcmul_(dy, dy).add_(self._height2).sqrt_()
        if self._map is None:
            return self._law.received(1.0, distance)
        return self._law.log_decay(distance).add_(self._map.sample(self._layers, positions)).exp_()

    def total(self, positions: Tensor, strengths: Tensor) -> Tensor:
        """The (N, m) sum of `decay` over (N, K, 2) positions, weighted by (N, K) strengths."""
        if self._compiled:
            return summed_decay(positions, strengths, self._table, self._law.offset, self._law.exponent, False)
        rows = max(1, _CHUNK // max(1, positions.shape[1] * len(self._x)))
        parts = zip(positions.split(rows), strengths.split(rows), strict=True)
        return torch.cat([self.decay(where).mul_(strength[..., None]).sum(1) for where, strength in parts])

    def residual(self, total: Tensor) -> Tensor:
        """(prediction − reading) / noise for (..., m) totals."""
        mean = torch.addcmul(self._background, total, self._gain)
        return scaled_gap(self._scale, mean, self._values).mul_(self._sharpness).clamp_(-1e9, 1e9)

    def evidence(self, positions: Tensor, strengths: Tensor) -> Tensor:
        """Residuals of (N, K, 2) positions and (N, K) strengths whose squares add up to −2 log likelihood.

        Where a map varies the noise, each particle has its own, and the Gaussians' normaliser is one more channel.
        """
        if self._compiled and self._scale == "linear":
            return summed_decay(positions, strengths, self._table, self._law.offset, self._law.exponent, True)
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
