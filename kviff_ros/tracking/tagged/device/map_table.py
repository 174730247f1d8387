"""The gain map, for looking up many particles at once."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate

from kviff_ros.core.readings import Array
from kviff_ros.models.signal_law import DB
from kviff_ros.parameters.parameters import Parameters

_FINER = 4  # The map is interpolated once, this much finer, so that a particle needs one look-up and not four.
_TABLE_VALUES = 8_000_000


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
