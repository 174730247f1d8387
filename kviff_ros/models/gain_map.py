"""What a site adds to the signal law."""

import math
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import grid_sample, interpolate

from kviff_ros.core.readings import Array
from kviff_ros.models.grid import Grid, look_up
from kviff_ros.models.signal_law import DB
from kviff_ros.parameters.parameters import Parameters

_FINER = 4  # The tables are interpolated once, up to this much finer, so that a particle needs one look-up, not four.
_TABLE_VALUES = 8_000_000


class GainMap:
    """`map.*` on a device, for positions that count from `origin`.

    Summed targets `sample` its layers exactly. Tags are many, and look up the nearest node of the finer `grid`.

    Attributes:
        gains: (sensors + 1, floors, rows, columns) natural logarithms. The last is 0, for sensors that join later.
        noise: (floors, rows, columns) the factor on the sensors' noise, if the map has one.
        noise_table, visits_table: By node of `grid`, if the map has them.
    """

    def __init__(self, parameters: Parameters, device: torch.device, origin: Array | float = 0.0) -> None:
        given = parameters.map
        shape = (len(parameters.floor.names) or 1, *given.shape)
        gains = np.reshape(given.gain_db, (len(given.gain_db) // math.prod(shape), *shape)) / DB
        self.gains = torch.as_tensor(np.concatenate([gains, np.zeros((1, *shape))]), device=device)
        self.noise, visits = (
            torch.as_tensor(np.reshape(values, shape), device=device) if values else None
            for values in (given.noise_factor, given.visits)
        )
        finer = max(1, min(_FINER, math.isqrt(_TABLE_VALUES // (gains.size or math.prod(shape)))))
        rows, columns = (np.array(given.shape) - 1).tolist()
        self.grid = Grid(
            np.array(given.origin) - origin, given.spacing / finer, (rows * finer + 1, columns * finer + 1)
        )
        half = given.spacing * np.array([columns, rows]) / 2
        self._centre, self._half = torch.as_tensor(np.stack([self.grid.origin + half, half]), device=device)
        self.noise_table = None if self.noise is None else self._table(self.noise[None])
        self.visits_table = None if visits is None else self._table(visits[None])

    def layers(self, rows: Tensor) -> Tensor:
        """The (m, rows, columns) `gains` of these rows of the sensor registry, on the lowest floor."""
        return self.gains[:, 0].index_select(0, rows.clamp(max=len(self.gains) - 1).long())

    def sample(self, layers: Tensor, positions: Tensor) -> Tensor:
        """(m, rows, columns) layers at (..., 2) positions, bilinear and constant past the border, as (..., m)."""
        grid = ((positions - self._centre) / self._half).reshape(1, 1, -1, 2)
        values = grid_sample(layers[None], grid, padding_mode="border", align_corners=True)
        return values[0, :, 0].T.reshape(*positions.shape[:-1], len(layers))

    def log_gains(self, nodes: Tensor, rows: Tensor) -> Tensor:
        """The `gains` of these rows of the sensor registry at these nodes of `grid`. The two are broadcast."""
        sensors, floors = self.gains.shape[:2]
        return look_up(self._gains_table, nodes + rows.clamp(max=sensors - 1).int() * (floors * len(self.grid)))

    @cached_property
    def _gains_table(self) -> Tensor:
        return self._table(self.gains)

    def _table(self, layers: Tensor) -> Tensor:
        return interpolate(layers.float(), self.grid.shape, mode="bilinear", align_corners=True).flatten()
