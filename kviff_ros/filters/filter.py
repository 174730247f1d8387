"""A filter for a user's own model."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from kviff_ros.filters.devices.choice import choose, first_line, is_device_failure
from kviff_ros.filters.model import Model, as_array
from kviff_ros.filters.model_filter import ModelFilter
from kviff_ros.filters.settings import Settings


class Filter:
    """Filters the readings of a `Model`, one `step` each.

    Args:
        method: "kviff", "kviff_paper", "enkf" or "pf".
        particles: The size of the ensemble.
        seed: The same seed and readings give the same result on one machine.
        device: "auto", "cpu", "cuda" or "cuda:N". "auto" times the model on each, and takes the faster. If a GPU fails
            later, the filter warns and goes on on the CPU, from the last update.
        tails: The noise law: "gaussian", "student_t" with `dof`, or "adaptive", which learns the share of outliers.
            "auto" is adaptive for kviff and Gaussian for the others.
        flow_steps, restarts, learn_drift: kviff's steps of the flow, its further starts for a bent posterior or one
            with several modes, and whether it learns a steady error of `f`.
        initialiser, step_size, steps, bandwidth: kviff_paper's start ("enkf", "pf" or "none"), ε, Ns and h.

    Attributes:
        device, reason: Where it runs, and why.
        ess: The share of particles that carried weight in the last update.
        fit: Its mean squared residual in units of the noise.
    """

    def __init__(self, model: Model, **settings: Any) -> None:
        self._model, self._settings = model, Settings(**settings)
        self.device, self.reason = choose(self._settings.device, self._rehearsal)
        self._filter = self._on(self.device)
        self._backup = self._filter.state()

    @property
    def particles(self) -> Tensor:
        """(N, d) float64, on the filter's device."""
        return self._filter.particles

    @property
    def mean(self) -> Tensor:
        return self._filter.mean

    @property
    def covariance(self) -> Tensor:
        return self._filter.covariance

    @property
    def ess(self) -> float:
        return self._filter.ess

    @property
    def fit(self) -> float:
        return self._filter.fit

    def step(self, reading: Any) -> Tensor:
        """Predict, update, and return the (d,) mean."""
        values = self._filter.checked(reading)
        self._guarded(ModelFilter.predict, lambda filter_: filter_.update(values))
        return self.mean

    def predict(self) -> None:
        """Move on by one step of `f`."""
        self._guarded(ModelFilter.predict)

    def update(self, reading: Any) -> None:
        """Use an (m,) reading. A channel that is NaN, infinite or absurdly far off is left out."""
        self._guarded(lambda filter_: filter_.update(reading))

    def _guarded(self, *actions: Callable[[ModelFilter], object]) -> None:
        try:
            for action in actions:
                action(self._filter)
            if self.device != "cpu":
                self._backup = self._filter.state()
        except Exception as error:
            if self.device == "cpu" or not is_device_failure(error):
                raise
            self.device, self.reason = "cpu", f"{self.device} failed: {first_line(error)}"
            warnings.warn(f"{self.reason}; going on on the CPU", RuntimeWarning, stacklevel=3)
            self._filter = self._on("cpu")
            self._filter.restore(self._backup)
            self._guarded(*actions)

    def _on(self, device: str) -> ModelFilter:
        return ModelFilter(self._model, replace(self._settings, device=device))

    def _rehearsal(self, device: str) -> Callable[[], None]:
        """Steps of a filter of its own, on the readings that the model gives without noise."""
        filter_, state = self._on(device), self._model.mean

        @torch.no_grad()
        def step() -> None:
            nonlocal state
            state = as_array(filter_.f(torch.as_tensor(np.array([state]), device=device)))[0]
            filter_.predict()
            filter_.update(filter_.h(torch.as_tensor(np.array([state]), device=device)))

        return step
