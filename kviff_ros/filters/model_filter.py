"""A user's model, filtered on one device."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from kviff_ros.filters.devices.transfer import fetch
from kviff_ros.filters.ensemble import Ensemble
from kviff_ros.filters.likelihood import Posterior, Residual
from kviff_ros.filters.model import Model, as_array, matrix_root
from kviff_ros.filters.settings import Settings

_SURPRISING = 3.0  # standard deviations, which noise reaches once in 370 readings
_WILD = 1e5  # A reading this many standard deviations from the prediction is left out under any tails.
_SAMPLE = 64  # particles, which tell the scale of the prediction well enough for that
_MOST_WIDENED = 8  # channels in one update, since each costs an evaluation of h
_WIDEST = 4.0  # The most that one update adds to the spread along a channel, as a multiple of it.


class ModelFilter:
    """`Filter` without its choice of device.

    Raises:
        ValueError: The model's shapes disagree.
    """

    def __init__(self, model: Model, settings: Settings) -> None:
        self._ensemble = Ensemble(settings)
        self._process_root = self._tensor(matrix_root(model.process_covariance))
        draws = self._ensemble.draws(len(model.mean))
        self._ensemble.replace(self._tensor(model.mean) + draws @ self._tensor(matrix_root(model.covariance)))
        self.f, self.h = (_on_device_of(self.particles, function) for function in (model.f, model.h))
        with torch.no_grad():
            moved, read = self.f(self.particles.clone()), self.h(self.particles.clone())
        if moved.shape != self.particles.shape or read.ndim != 2 or len(read) != len(moved):
            shapes = ", ".join(str(tuple(tensor.shape)) for tensor in (self.particles, moved, read))
            raise ValueError(f"f and h must map (N, d) states to (N, d) and (N, m), but the three are {shapes}")
        m, self._noise = read.shape[1], model.noise_covariance
        if len(self._noise) not in (1, m):
            raise ValueError(f"h gives {m} channels, but noise_covariance has {len(self._noise)}")
        self._noise = self._noise if len(self._noise) == m else self._noise[0, 0] * np.eye(m)
        self._streaks = np.zeros(m)
        self._whitening: tuple[bytes, Tensor, Tensor] | None = None
        self.ess = self.fit = 1.0

    @property
    def particles(self) -> Tensor:
        return self._ensemble.particles

    @property
    def mean(self) -> Tensor:
        return self.particles.mean(0)

    @property
    def covariance(self) -> Tensor:
        return torch.atleast_2d(self.particles.T.cov())

    def state(self) -> dict[str, Any]:
        return {"ensemble": self._ensemble.state(), "streaks": self._streaks.copy(), "ess": self.ess, "fit": self.fit}

    def restore(self, state: dict[str, Any]) -> None:
        """Raises ValueError for the state of a model of other dimensions."""
        dimensions = state["ensemble"]["particles"].shape[1], len(state["streaks"])
        if dimensions != (self.particles.shape[1], len(self._streaks)):
            raise ValueError("the state is that of a model with {} dimensions and {} channels".format(*dimensions))
        self._ensemble.restore(state["ensemble"])
        self._streaks = state["streaks"].copy()
        self.ess = state["ess"]
        self.fit = state["fit"]

    @torch.no_grad()
    def predict(self) -> None:
        """Move on by one step of `f`."""
        self._ensemble.predict(self.f(self.particles.clone()), self._process_root, 1.0)

    @torch.no_grad()
    def update(self, reading: object) -> Posterior | None:
        """Use an (m,) reading. A channel that is NaN, infinite or absurdly far off is left out; None if all are."""
        values = self.checked(reading)
        expected = as_array(self.h(self.particles[:_SAMPLE]))
        if not np.isfinite(expected).all():
            raise ValueError("f or h gives values that are not finite")
        used = np.abs(values - expected.mean(0)) < _WILD * np.sqrt(expected.var(0) + self._noise.diagonal())
        if not used.any():
            return None
        residual = self._residual(values, used)
        if self._ensemble.settings.method == "kviff" and self._ensemble.tails.share:
            self._widen(residual, np.abs(self._streaks[used]))
        posterior = self._ensemble.propose(residual)
        self._ensemble.accept(posterior)
        ess, best, surprise = fetch(posterior.ess, posterior.residual, posterior.surprise)
        self.ess, self.fit = ess.item(), float(best @ best) / len(best)
        side = np.sign(surprise) * (np.abs(surprise) > _SURPRISING)
        self._streaks[used] = np.where(side * self._streaks[used] > 0, self._streaks[used] + side, side)
        return posterior

    def _widen(self, residual: Residual, streaks: np.ndarray) -> None:
        """Heavy tails can lose the track by rejecting every true reading. Outliers do not keep falling on one side,
        so where a channel's do, stretch the prediction along what that channel sees until it is believed again."""
        for channel in np.flatnonzero(streaks > 1)[:_MOST_WIDENED]:
            z = residual(self.particles)[:, channel]
            z = z - z.mean()
            along = z @ (self.particles - self.mean) / (z @ z + len(z))
            self._ensemble.particles = self.particles.addr(z, along, alpha=min(streaks[channel] - 1, _WIDEST))

    def _residual(self, values: np.ndarray, used: np.ndarray) -> Residual:
        if self._whitening is None or self._whitening[0] != used.tobytes():
            inverse_root = np.linalg.inv(matrix_root(self._noise[np.ix_(used, used)]))
            self._whitening = used.tobytes(), self._tensor(np.flatnonzero(used)), self._tensor(inverse_root)
        (_, channels, matrix), y = self._whitening, self._tensor(values[used])
        return lambda states: (self.h(states).index_select(1, channels) - y) @ matrix

    def checked(self, reading: object) -> np.ndarray:
        values = as_array(reading).reshape(-1)
        if len(values) != len(self._noise):
            raise ValueError(f"the reading has {len(values)} values, but h gives {len(self._noise)}")
        return values

    def _tensor(self, values: np.ndarray) -> Tensor:
        return torch.as_tensor(values, device=self._ensemble.device)


def _on_device_of(states: Tensor, function: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    """A function that holds CPU tensors or calls NumPy fails on a GPU. It then gets its states on the host."""
    if states.is_cpu:
        return function
    try:
        with torch.no_grad():
            if function(states.clone()).device == states.device:
                return function
    except (RuntimeError, TypeError):  # If the host's states raise it too, the caller will see that.
        pass
    return lambda given: function(given.cpu()).to(given.device)
