"""Simulated experiments, a file per family. It imports up to io.

Stored parameter files name `linear:MODEL`, `cubic:MODEL` and `cubic:MODEL_10D`, so those stay where they are.
"""

from typing import TYPE_CHECKING, Any

from kviff_ros.parameters.plugins import load
from kviff_ros.scenarios.names import HOMES

if TYPE_CHECKING:
    from kviff_ros.scenarios.scenario import Scenario

    SCENARIOS: dict[str, Scenario]


def __getattr__(name: str) -> Any:
    """`SCENARIOS`, by name. It is made on demand because the scenarios import torch."""
    if name != "SCENARIOS":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return {name: load("scenario", f"{__name__}.{home}") for name, home in HOMES.items()}
