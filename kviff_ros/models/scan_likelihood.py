"""One scan of summed signals under the measurement model, on the device."""

import numpy as np
import torch
from torch import Tensor

from kviff_ros.accel.dispatch import twinned
from kviff_ros.core.scan import Scan
from kviff_ros.models.gain_map import GainMap
from kviff_ros.models.sensor_model import SensorModel
from kviff_ros.models.signal_law import SignalLaw

_CHUNK = 1 << 22  # particles × targets × sensors that torch evaluates at once, which bounds the memory
_STEEPEST_SINGLE = 4.0  # Up to this exponent float32 holds the decay at any distance from 1e-9 to 1e9.
_LARGEST_RESIDUAL = 1e9  # Beyond any real misfit, and its square still adds up without overflow in float32.


class ScanLikelihood:
    """One scan's sensors and readings, on the device, where they arrive in one transfer.

    `around` is (N, K, 2) where the targets are thought to be, which sets the noise of `residual` if a map varies it.

    Attributes:
        positions: (m, 2) of the sensors.
    """

    def __init__(self, model: SensorModel, scan: Scan, gain_map: GainMap | None, around: Tensor) -> None:
        self._scale, self._law, self._map = model.scale, model.law, gain_map
        x, y, height, gain, background = model.channels(scan.rows, scan.positions)
        values, sharpness = scan.values, np.sqrt(scan.repeats) / model.noise[scan.rows]
        self._affine = self._scale.name == "linear" and gain_map is None
        if self._affine:  # The residual is then one multiply-add.
            gain, background = gain * sharpness, (background - values) * sharpness
        columns = [x, y, height, gain, background, values, sharpness, scan.rows]
        table = torch.as_tensor(np.array(columns), device=around.device)
        self._line = table[3:5]  # The gain and the background.
        self._values, self._sharpness, rows = table[5:]
        # Without heights, the distances take one step less.
        self._sensors, self.positions = table[: 3 if height.any() else 2], table[:2].T
        self._noise = None if gain_map is None else gain_map.noise
        if gain_map is not None:
            self._layers = gain_map.layers(rows)
        if self._noise is not None:
            self._usual = self._noise_factor(around).mean() if around.numel() else 1.0
            self._sharpness = self._sharpness / self._usual

    def decay(self, positions: Tensor) -> Tensor:
        """What is left of unit strength from (..., 2) positions at each sensor, as (..., m)."""
        distances = _distances(positions, self._sensors, torch.float64)
        if self._map is None:
            return self._law.received(1.0, distances)
        return self._law.log_decay(distances).add_(self._map.sample(self._layers, positions)).exp_()

    def residual(self, total: Tensor) -> Tensor:
        """(prediction − reading) / noise in float64, for (..., m) sums of `decay` times the strengths."""
        return self._standardised(torch.addcmul(self._line[1], total, self._line[0]))

    def residual_at(self, states: Tensor, strengths: Tensor) -> Tensor:
        """The (N, m) `residual` of (N, K, s) states that start with x and y, with (N, K) or (1, K) strengths."""
        n, targets, _ = states.shape
        rows = max(1, _CHUNK // max(1, targets * self._line.shape[1]))
        if n > rows:
            return torch.cat([*map(self.residual_at, states.split(rows), strengths.expand(n, -1).split(rows))])
        if self._map is not None:
            return self.residual(self.decay(states[..., :2]).mul_(strengths[..., None]).sum(1))
        law = self._law
        return self._standardised(summed_decay(states, strengths, self._sensors, self._line, law.offset, law.exponent))

    def evidence(self, states: Tensor, strengths: Tensor) -> Tensor:
        """Residuals as those of `residual_at`, whose squares add up to −2 log likelihood.

        Where a map varies the noise, each particle has its own, and the Gaussians' normaliser is one more channel.
        """
        gaps = self.residual_at(states, strengths)
        if self._noise is None or not states.shape[1]:
            return gaps
        factor = self._noise_factor(states[..., :2])
        normaliser = (factor / self._noise.min()).log_().clamp_(min=0).mul_(2 * gaps.shape[1]).sqrt_()
        return torch.cat([gaps * (self._usual / factor), normaliser], 1)

    def _noise_factor(self, positions: Tensor) -> Tensor:
        """The (N, 1) geometric mean of the map's factor over the targets at (N, K, 2) positions."""
        assert self._map is not None and self._noise is not None
        return self._map.sample(self._noise, positions).log_().mean(1).exp_()

    def _standardised(self, means: Tensor) -> Tensor:
        gap = means if self._affine else self._scale.gap(means, self._values).mul_(self._sharpness)
        return gap.clamp_(-_LARGEST_RESIDUAL, _LARGEST_RESIDUAL)


@twinned(lambda *given: given[-1] in (1.0, 2.0))
def summed_decay(
    states: Tensor, strengths: Tensor, sensors: Tensor, line: Tensor, offset: float, exponent: float
) -> Tensor:
    """The law's (N, m) sum over the targets, times the first row of `line`, plus the second.

    `sensors` has rows x, y and, if there is any, the squared height.
    """
    distances = _distances(states[..., :2], sensors, torch.float32 if exponent <= _STEEPEST_SINGLE else torch.float64)
    total = SignalLaw(exponent, offset).received(strengths.to(distances.dtype)[..., None], distances).sum(1)
    return torch.addcmul(line[1], total, line[0])


def _distances(positions: Tensor, sensors: Tensor, dtype: torch.dtype) -> Tensor:
    """(..., m). The differences are taken in float64, since map coordinates can be millions."""
    distances = torch.hypot(*(positions[..., None] - sensors[:2]).to(dtype).unbind(-2))
    return distances.square_().add_(sensors[2]).sqrt_() if len(sensors) > 2 else distances
