"""Track moving sources and tags from sensor amplitudes.

The names in `__all__` are the whole public API. They load on first use, so that programs which need no filter do
not wait for torch.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from kviff_ros.core.errors import InputError
    from kviff_ros.core.estimate import Estimate, Target
    from kviff_ros.core.readings import Readings
    from kviff_ros.filters.filter import Filter
    from kviff_ros.filters.model import Model
    from kviff_ros.io.formats.parameter_file import load_parameters
    from kviff_ros.parameters.parameters import Parameters
    from kviff_ros.tracking.smoothing import smoothed
    from kviff_ros.tracking.tracker import Tracker

__all__ = [
    "Estimate",
    "Filter",
    "InputError",
    "Model",
    "Parameters",
    "Readings",
    "Target",
    "Tracker",
    "load_parameters",
    "smoothed",
]

_HOMES = {
    "Estimate": "core.estimate",
    "Filter": "filters.filter",
    "InputError": "core.errors",
    "Model": "filters.model",
    "Parameters": "parameters.parameters",
    "Readings": "core.readings",
    "Target": "core.estimate",
    "Tracker": "tracking.tracker",
    "load_parameters": "io.formats.parameter_file",
    "smoothed": "tracking.smoothing",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
