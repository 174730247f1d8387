"""Particles on a device, and what is learned about their model along the way."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from kviff_ros.accel.dispatch import prepare
from kviff_ros.filters.devices.transfer import fetch
from kviff_ros.filters.drift import Drift
from kviff_ros.filters.likelihood import Barrier, Likelihood, Posterior, Residual
from kviff_ros.filters.settings import Settings
from kviff_ros.filters.stats.gaussian import Gaussian, exact_normal, normal
from kviff_ros.filters.updates.baselines import baseline_update
from kviff_ros.filters.updates.kviff import kviff_update

_SHARP_RUN = 2  # After this many sharp readings in a row the next is taken to be one, which saves a read-back.


class Ensemble:
    """Predict, propose one or more updates, accept one. `particles` is (N, d) float64 and never changed in place."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.device = settings.torch_device()
        if self.device.type == "cpu":
            prepare()
        self.generator = torch.Generator(self.device).manual_seed(settings.seed)
        self.tails = settings.first_tails()
        self._learns_drift = settings.method == "kviff" and settings.learn_drift
        self.replace(torch.empty(settings.particles, 0, dtype=torch.float64, device=self.device))

    def replace(self, particles: Tensor, drifting: Tensor | None = None) -> None:
        """Go on from other particles, and learn the drift anew: in the dimensions where (d,) `drifting` is 1."""
        self.particles = particles
        self._sharp_run = 0
        self._drift = Drift(torch.ones_like(particles[0]) if drifting is None else drifting)

    def state(self) -> dict[str, Any]:
        return {
            "particles": fetch(self.particles)[0],
            "device": self.device.type,
            "generator": self.generator.get_state().cpu().numpy(),
            "outliers": {"share": self.tails.share, "seen": self.tails.seen},
            "sharp_run": self._sharp_run,
            "drift": self._drift.state(),
        }

    def restore(self, state: dict[str, Any]) -> None:
        """Go on exactly as the ensemble of that state would have, or as nearly as other settings allow."""
        stored, count = state["particles"], self.settings.particles
        self.replace(torch.tensor(stored[np.arange(count) * len(stored) // count], device=self.device))
        self._sharp_run = state["sharp_run"]
        self._drift.restore(state["drift"])
        if self.tails.seen and state["outliers"]["seen"]:
            self.tails = replace(self.tails, **state["outliers"])
        if state["device"] == self.device.type and len(state["generator"]) == len(self.generator.get_state()):
            self.generator.set_state(torch.tensor(state["generator"], device="cpu"))

    def draws(self, d: int, beside: Tensor | None = None) -> Tensor:
        """(N, d) standard normal draws, free of sampling error for `kviff`."""
        shape = (self.settings.particles, d)
        exact = self.settings.method == "kviff"
        return exact_normal(shape, self.generator, beside) if exact else normal(shape, self.generator)

    def predict(self, moved: Tensor, root: Tensor, dt: float) -> None:
        """Take the particles as the model moves them in `dt`, and add noise of covariance rootᵀ root.

        A (s, s) root smaller than the state serves each run of s dimensions: one target's.
        """
        noise = (self.draws(moved.shape[1], beside=moved).unflatten(1, (-1, len(root))) @ root).flatten(1)
        self.particles = noise + moved
        if self._learns_drift:
            self.particles.add_(self._drift.rate, alpha=dt)
            self._drift.predicted(noise.square_().mean(0), dt)

    def propose(self, residual: Residual, near: Gaussian | None = None, barrier: Barrier | None = None) -> Posterior:
        likelihood = Likelihood(residual, self.tails, barrier)
        if self.settings.method == "kviff":
            sharp = self._sharp_run >= _SHARP_RUN
            return kviff_update(self.particles, likelihood, self.settings, self.generator, near, sharp)
        return baseline_update(self.particles, likelihood, self.settings, self.generator)

    def accept(self, posterior: Posterior) -> None:
        if self._learns_drift:
            self._drift.corrected(self.particles, posterior.particles)
        if self.tails.seen:
            self.tails = self.tails.learned(posterior.heavy, len(posterior.residual))
        self._sharp_run = self._sharp_run + 1 if posterior.sharp else 0
        self.particles = posterior.particles
