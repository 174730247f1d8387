"""The published experiments, a file each, and the comparison of the filters on them."""

import importlib
from typing import TYPE_CHECKING, Any

from kviff_ros.scenarios.names import NAMES

if TYPE_CHECKING:
    from kviff_ros.scenarios.scenario import Scenario

    SCENARIOS: dict[str, Scenario]


def __getattr__(name: str) -> Any:
    """`SCENARIOS`, by name. It is made on demand because the scenarios import torch."""
    if name != "SCENARIOS":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return {name: importlib.import_module(f"{__name__}.{name}").SCENARIO for name in NAMES}
