"""What a site adds to the signal law."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import grid_sample

from kviff_ros.models.signal_law import DB
from kviff_ros.parameters.parameters import Parameters


class GainMap:
    """What each declared sensor hears above the law, and how noisy readings are, over a grid of target positions."""

    def __init__(self, parameters: Parameters, device: torch.device) -> None:
        shape = parameters.map.shape
        gains = np.reshape(parameters.map.gain_db, (-1, *shape)) / DB
        self._unmapped = len(gains)  # A layer of zeros for sensors that join later.
        self._gains = torch.as_tensor(np.concatenate([gains, np.zeros((1, *shape))]), device=device)
        factor = parameters.map.noise_factor or np.ones(shape)
        self._noise = torch.as_tensor(np.reshape(factor, (1, *shape)), device=device)
        self.least_noise, self.noise_varies = float(np.min(factor)), bool(np.ptp(factor))
        self.has_noise = bool(parameters.map.noise_factor)
        half = parameters.map.spacing * (np.array(shape[::-1]) - 1) / 2
        self._centre, self._half = torch.as_tensor(np.stack([half + parameters.map.origin, half]), device=device)

    def layers(self, rows: np.ndarray | Tensor) -> Tensor:
        """The (m, rows, columns) natural logarithms of the gains of these rows of the sensor registry."""
        rows = rows if torch.is_tensor(rows) else torch.as_tensor(rows, device=self._gains.device)
        return self._gains.index_select(0, rows.clamp(max=self._unmapped).long())

    def noise_factor(self, positions: Tensor) -> Tensor:
        """The (N, 1) geometric mean over the targets at (N, K, 2) positions."""
        return self.sample(self._noise, positions).log_().mean(1).exp_()

    def sample(self, layers: Tensor, positions: Tensor) -> Tensor:
        """(m, rows, columns) layers at (..., 2) positions, bilinear and constant past the border, as (..., m)."""
        grid = ((positions - self._centre) / self._half).reshape(1, 1, -1, 2)
        values = grid_sample(layers[None], grid, padding_mode="border", align_corners=True)
        return values[0, :, 0].T.reshape(*positions.shape[:-1], len(layers))
