"""The field along which a motion model carries targets, as evenly spaced streamlines."""

import numpy as np
import torch

from kviff_ros.core.readings import Array
from kviff_ros.models.motion import Motion
from kviff_ros.parameters.parameters import Parameters

_CELLS = 44  # Across the box. A line ends in a cell that another has taken, which spaces them evenly.
_STEPS = 100  # The longest line, in steps of half a cell.
_SHORTEST = 6  # cells
_LAP = 6  # Steps after which a line that is in one of its own cells has come full circle.
_BARBS = np.exp([2.7j, -2.7j])  # The directions of an arrowhead's two strokes, against the line's own.


def streamlines(parameters: Parameters, box: Array) -> Array:
    """(n, 2, 2) segments inside a (2, 2) box, with an arrowhead on each line.

    There are none unless the position alone sets the velocity.
    """
    segments = [np.empty((0, 2), complex)]
    if not parameters.state_model and (motion := Motion(parameters, torch.device("cpu"))).size == 2:
        cell, taken = float(np.ptp(box, axis=0).max()) / _CELLS, set[tuple[int, int]]()
        left, bottom, right, top = box.ravel().tolist()
        for path in _followed(motion, box, cell):
            cells: list[tuple[int, int]] = []
            for x, y in path.tolist():
                here, inside = (x // cell, y // cell), left <= x <= right and bottom <= y <= top
                if not inside or here in taken or here in cells[:-_LAP]:
                    break
                cells.append(here)
            line = path[: len(cells)] @ [1, 1j]
            if len(own := set(cells)) >= _SHORTEST:
                taken |= own
                behind, tip = line[len(line) // 2 - 1 :][:2]
                segments.append(np.column_stack([line[:-1], line[1:]]))
                segments.append(np.column_stack([[tip, tip], tip + (tip - behind) * _BARBS]))
    return np.concatenate(segments).view(float).reshape(-1, 2, 2)


def _followed(motion: Motion, box: Array, cell: float) -> Array:
    """(seeds, steps, 2) paths from all over the box, by the midpoint rule in steps of half a cell."""

    def direction(places: torch.Tensor) -> torch.Tensor:
        return torch.nn.functional.normalize(motion.velocity(places), dim=-1)

    path = [torch.tensor(np.random.default_rng(0).uniform(box[0], box[1], (1, 800, 2)))]
    for _ in range(_STEPS):
        path.append(path[-1] + cell / 2 * direction(path[-1] + cell / 4 * direction(path[-1])))
    return torch.cat(path).transpose(0, 1).numpy()
