"""A filter for a user's own model."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from kviff_ros.filters.ensemble import Ensemble
from kviff_ros.filters.likelihood import Residual
from kviff_ros.filters.model import Model, as_array, matrix_root
from kviff_ros.filters.settings import Settings

_SURPRISING = 3.0  # standard deviations
_WILD = 1e5  # A reading this many standard deviations from the prediction is left out under any tails.


class Filter:
    """Filters the readings of a `Model`, one `step` each.

    Args:
        method: "kviff", "kviff_paper", "enkf" or "pf".
        particles: The size of the ensemble.
        seed: The same seed and readings give the same result on one machine.
        device: "auto", "cpu", "cuda" or "cuda:N".
        tails: The noise law: "gaussian", "student_t" with `dof`, or "adaptive", which learns the share of outliers.
            "auto" is adaptive for kviff and Gaussian for the others.
        flow_steps, restarts, learn_drift: kviff's steps of the flow, its further starts for a bent posterior or one
            with several modes, and whether it learns a steady error of `f`.
        initialiser, step_size, steps, bandwidth: kviff_paper's start ("enkf", "pf" or "none"), ε, Ns and h.

    Attributes:
        ess: The share of particles that carried weight in the last update.
        fit: Its mean squared residual in units of the noise.
    """

    def __init__(self, model: Model, **settings: Any) -> None:
        self._model, self._ensemble = model, Ensemble(Settings(**settings))
        self._process_root = self._tensor(matrix_root(model.process_covariance))
        self.restart(model.mean, model.covariance)
        with torch.no_grad():
            moved, read = model.f(self.particles.clone()), model.h(self.particles.clone())
        if moved.shape != self.particles.shape or read.ndim != 2 or len(read) != len(moved):
            shapes = ", ".join(str(tuple(tensor.shape)) for tensor in (self.particles, moved, read))
            raise ValueError(f"f and h must map (N, d) states to (N, d) and (N, m), but the three are {shapes}")
        m, self._noise = read.shape[1], model.noise_covariance
        if len(self._noise) not in (1, m):
            raise ValueError(f"h gives {m} channels, but noise_covariance has {len(self._noise)}")
        self._noise = self._noise if len(self._noise) == m else self._noise[0, 0] * np.eye(m)
        self._streaks = np.zeros(m)
        self.ess = self.fit = 1.0

    @property
    def particles(self) -> Tensor:
        """(N, d) float64, on the filter's device."""
        return self._ensemble.particles

    @property
    def mean(self) -> Tensor:
        return self.particles.mean(0)

    @property
    def covariance(self) -> Tensor:
        return torch.atleast_2d(self.particles.T.cov())

    def restart(self, mean: np.ndarray, covariance: np.ndarray) -> None:
        draws = self._ensemble.draws(len(mean))
        self._ensemble.replace(self._tensor(mean) + draws @ self._tensor(matrix_root(covariance)))

    def step(self, reading: Any) -> Tensor:
        """Predict, update, and return the (d,) mean."""
        values = self._checked(reading)
        self.predict()
        self.update(values)
        return self.mean

    @torch.no_grad()
    def predict(self) -> None:
        """Move on by one step of `f`."""
        self._ensemble.predict(self._model.f(self.particles.clone()), self._process_root, 1.0)

    @torch.no_grad()
    def update(self, reading: Any) -> None:
        """Use an (m,) reading. A channel that is NaN, infinite or absurdly far off is left out."""
        values = self._checked(reading)
        expected = as_array(self._model.h(self.particles[:64]))
        if not np.isfinite(expected).all():
            raise ValueError("f or h gives values that are not finite")
        used = np.abs(values - expected.mean(0)) < _WILD * np.sqrt(expected.var(0) + self._noise.diagonal())
        if not used.any():
            return
        residual = self._residual(values, used)
        if self._ensemble.settings.method == "kviff" and self._ensemble.tails.share:
            self._widen(residual, np.abs(self._streaks[used]))
        posterior = self._ensemble.propose(residual)
        self._ensemble.accept(posterior)
        fit = posterior.residual.square().mean()
        report = as_array(torch.cat([posterior.ess[None], fit[None], posterior.surprise]))
        self.ess, self.fit = float(report[0]), float(report[1])
        side = np.sign(report[2:]) * (np.abs(report[2:]) > _SURPRISING)
        self._streaks[used] = np.where(side * self._streaks[used] > 0, self._streaks[used] + side, side)

    def _widen(self, residual: Residual, streaks: np.ndarray) -> None:
        """Heavy tails can lose the track by rejecting every true reading. Outliers do not keep falling on one side,
        so where a channel's do, stretch the prediction along what that channel sees until it is believed again."""
        for channel in np.flatnonzero(streaks > 1)[:8]:
            z = residual(self.particles)[:, channel]
            z = z - z.mean()
            along = z @ (self.particles - self.mean) / (z @ z + len(z))
            self._ensemble.particles = self.particles.addr(z, along, alpha=min(streaks[channel] - 1, 4.0))

    def _residual(self, values: np.ndarray, used: np.ndarray) -> Residual:
        whitening = np.linalg.inv(matrix_root(self._noise[np.ix_(used, used)]))
        channels, y = torch.as_tensor(np.flatnonzero(used), device=self.particles.device), self._tensor(values[used])
        matrix = self._tensor(whitening)
        return lambda states: (self._model.h(states).index_select(1, channels) - y) @ matrix

    def _checked(self, reading: Any) -> np.ndarray:
        values = as_array(reading).reshape(-1)
        if len(values) != len(self._noise):
            raise ValueError(f"the reading has {len(values)} values, but h gives {len(self._noise)}")
        return values

    def _tensor(self, values: np.ndarray) -> Tensor:
        return torch.as_tensor(values, device=self._ensemble.device)
