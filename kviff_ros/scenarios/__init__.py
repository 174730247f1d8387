"""Simulated experiments, a file per family. It imports up to io.

Stored parameter files name `linear:MODEL`, `cubic:MODEL` and `cubic:MODEL_10D`, so those stay where they are.
"""

from typing import TYPE_CHECKING, Any

from kviff_ros.parameters.plugins import load

if TYPE_CHECKING:
    from kviff_ros.scenarios.scenario import Scenario

    SCENARIOS: dict[str, Scenario]


# The scenarios' names and where each is defined, for code that must not wait for torch to load.
HOMES = {
    "linear": "linear:SCENARIO",
    "linear_bias": "linear:BIAS",
    "linear_correlated": "linear:CORRELATED",
    "cubic": "cubic:SCENARIO",
    "cubic_cauchy": "cubic:CAUCHY",
    "cubic_lognormal": "cubic:LOGNORMAL",
    "multi_target": "multi_target:SCENARIO",
    "multi_target_bias": "multi_target:BIAS",
    "acoustic": "acoustic:SCENARIO",
    "come_and_go": "multi_target:COME_AND_GO",
    "tags": "tags:SCENARIO",
    "home": "home:SCENARIO",
}
NAMES = tuple(HOMES)


def __getattr__(name: str) -> Any:
    """`SCENARIOS`, by name. It is made on demand because the scenarios import torch."""
    if name != "SCENARIOS":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return {name: load("scenario", f"{__name__}.{home}") for name, home in HOMES.items()}
