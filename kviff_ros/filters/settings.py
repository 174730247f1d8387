"""The choices that make a filter."""

from dataclasses import dataclass

import torch

from kviff_ros.filters.devices.choice import named_device
from kviff_ros.filters.stats.tails import Tails

_CHOICES = {
    "method": ("kviff", "kviff_paper", "enkf", "pf"),
    "initialiser": ("enkf", "pf", "none"),
    "tails": ("auto", "adaptive", "gaussian", "student_t"),
}
_LEAST = {
    "particles": 2,
    "seed": 0,
    "flow_steps": 0,
    "restarts": 0,
    "steps": 0,
    "step_size": 0,
    "bandwidth": 1e-12,
    "dof": 0.5,
}


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The keyword arguments of `Filter`, which documents them."""

    method: str = "kviff"
    particles: int = 500
    seed: int = 0
    device: str = "auto"
    tails: str = "auto"
    dof: float = 4.0
    flow_steps: int = 8
    restarts: int = 8
    learn_drift: bool = True
    initialiser: str = "enkf"
    step_size: float = 5e-5
    steps: int = 200
    bandwidth: float = 10.0

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if getattr(self, name) not in choices:
                raise ValueError(f"{name} must be one of {', '.join(choices)}, not {getattr(self, name)!r}")
        for name, least in _LEAST.items():
            if not least <= getattr(self, name) < float("inf"):
                raise ValueError(f"{name} must be a finite number of at least {least}, not {getattr(self, name)!r}")
        self.torch_device()

    def first_tails(self) -> Tails:
        automatic = "adaptive" if self.method == "kviff" else "gaussian"
        return Tails.named(automatic if self.tails == "auto" else self.tails, self.dof)

    def torch_device(self) -> torch.device:
        """Raises ValueError for a GPU that is not there."""
        return named_device(self.device)
