"""The tracker's parameter file for a simulated run."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from kviff_ros.io.formats.parameter_file import write_parameters
from kviff_ros.parameters.declaration import Declaration
from kviff_ros.scenarios import NAMES

if TYPE_CHECKING:
    from kviff_ros.scenarios.scenario import Run, Scenario

SCENARIO = Declaration("scenario", str, "multi_target", "", choices=tuple(NAMES))


def write_scenario_file(
    path: Path, name: str, seed: int | str, changes: Mapping[str, Any] | None = None
) -> tuple["Scenario", "Run"]:
    """Write all that a filter is told of a run, which depends on the seed where the start is drawn at random.

    Its floor plan and rooms, if it has any, go beside the file.
    """
    name, seed = SCENARIO.check(name), Declaration("seed", int, 0, "", 0, 2**32 - 1).check(seed)
    from kviff_ros.scenarios import SCENARIOS  # Imports torch.

    run = SCENARIOS[name].simulate(int(seed))
    # A state model has no sensors to fit a picture to.
    shown = {"area": SCENARIOS[name].view} if run.parameters.state_model else {}
    parameters = run.parameters.updated({**run.write_site(path.parent), **shown, **(changes or {})})
    write_parameters(path, parameters.changed())
    return SCENARIOS[name], run


def rate_of(run: "Run") -> float:
    """The frames a second at which a demo shows a run. A frame of tags has thousands of readings."""
    return 10.0 if run.readings[0].tags is None else 5.0
