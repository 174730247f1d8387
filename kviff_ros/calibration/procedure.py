"""The calibration from start to end."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from itertools import count
from typing import Any

from kviff_ros.calibration.data.gathering import gather, layout_values, without_jumps
from kviff_ros.calibration.locating.learning import ROUNDS
from kviff_ros.calibration.reporting import findings
from kviff_ros.calibration.result import Calibration
from kviff_ros.calibration.unsupervised import from_readings
from kviff_ros.core.errors import InputError
from kviff_ros.core.faults import Faults
from kviff_ros.core.readings import Readings
from kviff_ros.core.truth import Truth
from kviff_ros.io.formats.floor_map import read_floor_map
from kviff_ros.parameters.parameters import Parameters

FITTED_TOGETHER = ("signal.amplitude", "sensors.gain", "sensors.background", "state_model", "map.")


def calibrate(
    recording: Iterable[Readings],
    truth: Truth | None,
    given: Mapping[str, Any],
    faults: Faults | None = None,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> Calibration:
    """Fit a tracker's parameters to a recording.

    Args:
        truth: The targets' walks or stops, matched to tags by name. Without one, the paths are inferred too.
        given: `sensors.scale`, the layout inline unless the readings carry positions, and any parameter that is to
            keep its value. An empty `map.gain_db` asks for no map.
        faults: Counts the readings that are left out.

    Raises:
        InputError: The recording and the truth do not allow a fit.
    """
    parameters = Parameters(given)
    given = {name: parameters[name] for name in given}
    for name, value in given.items():
        if name.startswith(FITTED_TOGETHER) and value != ():
            raise InputError(f"{name} cannot be given to a calibration, which fits the sensors as a whole")
    faults = faults or Faults()
    plan = read_floor_map(parameters.floor.map) if parameters.floor.map else None
    dataset = gather(recording, None if truth is None else without_jumps(truth, faults), parameters, faults)
    given |= {"sensors.scale": dataset.scale, **layout_values(dataset, parameters)}

    done = count(1)
    if truth is None:
        calibration = from_readings(dataset, given, plan, lambda: progress(next(done), ROUNDS))
    else:
        from kviff_ros.calibration.supervised import STEPS, from_truth  # Its trials import torch.

        calibration = from_truth(dataset, given, plan, lambda: progress(next(done), STEPS))
    values = calibration.values | given
    if dataset.scale == "counts":
        del values["sensors.noise"]
    Parameters(values)  # What is given must agree with what was found, such as a list with the number of sensors.
    warnings = calibration.warnings
    if calibration.basis != "too little":
        warnings = findings.sensor_warnings(findings.sensor_fits(calibration.fit), dataset) + warnings
    return replace(calibration, values=values, warnings=warnings)
