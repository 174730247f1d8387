"""Proposals for the search: birth, death and relocation moves on an arrangement, guided by its residuals."""

from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray

from kviff_ros.core.area import Area
from kviff_ros.core.readings import Array
from kviff_ros.filters.devices.transfer import fetch
from kviff_ros.models.scan_likelihood import ScanLikelihood
from kviff_ros.tracking.summed.search.arrangements import Arrangements, Fitted, Priors, losses, totals

_TRIES = 12  # Placements drawn for each variation; the one that explains most is fitted.
_BLAMELESS = 0.2  # The weight that all targets share in being chosen for a move, since blame can be wrong.
_SHAKE = 0.8  # Of the prediction's spread: far enough for a neighbouring mode, near enough to stay tied.
_NEAR = 0.4  # Of the sensors' spacing: the spread of a placement near a sensor, which covers its cell.
_TWO_GO = 0.3  # The share of deaths that take two targets, for ghosts that prop each other up.
_MOST_SCATTERED = 12  # Slots past which placing all anew never finds a better fit.


@dataclass(frozen=True, eq=False)
class Moves:
    """Draws variations. The first `tracked` slots have a prediction to be tied to."""

    likelihood: ScanLikelihood
    priors: Priors
    area: Area
    tracked: int
    recount: bool
    random: np.random.Generator

    def vary(self, base: Fitted, count: int) -> Arrangements:
        """`count` variations of one arrangement. Moves are chosen on the host; they are judged on the device."""
        device, signals = base.states.device, self.likelihood.decay(base.states[0, :, :2])
        parts = (base.states[0], base.present[0].double(), base.tied[0].double(), base.residuals[0], signals)
        start, there, held, residuals, decay, sensors, mean, std = fetch(
            *parts, self.likelihood.positions, self.priors.tied_mean, self.priors.tied_std
        )
        # A target is suspect where its own sensors read less than it would give them.
        nearness = np.square(decay / (decay.max(axis=1, keepdims=True) + 1e-300))
        blame = nearness @ np.sqrt(residuals.clip(min=0)) / (nearness.sum(axis=1) + 1e-300)
        blame = (blame / (blame.max() + 1e-300)) ** 4 + _BLAMELESS / len(blame)

        present, tied = np.tile(there > 0, (count, 1)), np.tile(held > 0, (count, 1))
        moved, shaken = np.zeros((2, *present.shape), bool)
        for b in range(count):
            self._choose(b, blame, present[b], tied[b], moved[b], shaken[b])

        states = np.tile(start, (count, _TRIES, 1, 1))
        places = self._places(states.shape[:3], sensors, residuals)
        shakes = mean[:, :2] + _SHAKE * std[:, :2] * self.random.normal(size=places.shape)
        states[..., :2] = np.where(moved[:, None, :, None], places, states[..., :2])
        states[..., :2] = np.where(shaken[:, None, :, None], shakes, states[..., :2])

        tries, on, fixed = (torch.as_tensor(array, device=device) for array in (states, present, tied))
        heard = totals(self.likelihood, tries.flatten(0, 1), on.repeat_interleave(_TRIES, 0))
        best = losses(self.likelihood.residual(heard))[0].sum(1).view(count, _TRIES).argmin(1)
        return Arrangements(tries[torch.arange(count, device=device), best], on, fixed)

    def without_each_new(self, base: Fitted) -> Arrangements | None:
        """Where an arrangement adds several targets, one may be needless: the arrangement without each in turn."""
        (there,) = fetch(base.present[0].double())
        new = self.tracked + np.flatnonzero(there[self.tracked :])
        if len(new) < 2:
            return None
        present = torch.as_tensor((there > 0) & (np.arange(len(there)) != new[:, None]), device=base.states.device)
        return Arrangements(base.states.expand(len(new), -1, -1), present, base.tied.expand(len(new), -1))

    def _choose(self, turn: int, blame: Array, *flags: NDArray[np.bool_]) -> None:
        """Set one variation's (S,) flags: which slots are present, tied, placed anew, and redrawn from their prior."""
        present, tied, moved, shaken = flags
        kinds = ["move", "shake", "move two", "move", "shake", "scatter"][: 6 if len(present) <= _MOST_SCATTERED else 5]
        if self.recount:
            kinds = ["add", "move", "drop", "add more", "shake", "add", "drop and add", "scatter", "move two"]
        kind = kinds[turn % len(kinds)] if present.any() else ("add", "add more", "add more")[turn % 3]

        def some(among: NDArray[np.bool_], most: int) -> NDArray[np.intp]:
            slots = np.flatnonzero(among)
            return slots[np.argsort(self.random.exponential(size=len(slots)) / blame[slots])[:most]]

        if "drop" in kind:
            present[some(present, 1 + (self.random.random() < _TWO_GO))] = False
        if "add" in kind or (kind == "scatter" and self.recount):
            spare = self.tracked + np.flatnonzero(~present[self.tracked :])
            number = {
                "add more": self.random.integers(2, max(len(spare), 2) + 1),
                "scatter": self.random.integers(0, 3),
            }.get(kind, 1)
            moved[spare[:number]] = present[spare[:number]] = True
        if kind == "shake" and self.tracked:
            slots = some(present & (np.arange(len(present)) < self.tracked), int(self.random.integers(2, 5)))
            shaken[slots] = tied[slots] = True
        elif kind in ("move", "shake", "move two", "scatter"):
            moved[some(present, {"move": 1, "scatter": len(present)}.get(kind, 2))] = True
        tied[moved] = False

    def _places(self, shape: tuple[int, ...], sensors: Array, residuals: Array) -> Array:
        """Half anywhere in the area, half near sensors that read more than the arrangement gives them."""
        anywhere = self.area.low + self.area.size * self.random.random((*shape, 2))
        wanting = np.square(residuals.clip(max=0)) + 1e-9
        spacing = np.sqrt(self.area.size.prod() / len(sensors))
        near = sensors[self.random.choice(len(sensors), shape, p=wanting / wanting.sum())]
        near = (near + _NEAR * spacing * self.random.normal(size=near.shape)).clip(self.area.low, self.area.high)
        return np.where(self.random.random((*shape, 1)) < 0.5, anywhere, near)
