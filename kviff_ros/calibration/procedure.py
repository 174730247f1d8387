"""The calibration from start to end."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from itertools import count
from typing import Any

import numpy as np

from kviff_ros.calibration import findings
from kviff_ros.calibration.data import setting
from kviff_ros.calibration.data.dataset import Dataset
from kviff_ros.calibration.data.gathering import gather, layout_values, without_jumps
from kviff_ros.calibration.fitting import selection
from kviff_ros.calibration.fitting.law import SHAPE
from kviff_ros.calibration.fitting.sensor_model import CrossFit
from kviff_ros.calibration.tuning.choice import Choice, tune
from kviff_ros.calibration.tuning.motion_fit import motion_fits
from kviff_ros.calibration.tuning.trial import Outcome, run_trial
from kviff_ros.core.errors import InputError
from kviff_ros.core.faults import Faults
from kviff_ros.core.readings import Readings
from kviff_ros.core.truth import Truth
from kviff_ros.parameters.parameters import Parameters

_FITTED_READINGS = 60_000  # More would only take longer.
_USUAL_STEPS = 10
_FITTED_TOGETHER = ("signal.amplitude", "sensors.gain", "sensors.background", "state_model", "map.")
_OF_LATER_RUNS = (
    "targets.count",
    "targets.initial_state",
    "targets.initial_std",
    "targets.strength",
    "filter.device",
    "filter.particles",
)


@dataclass(frozen=True, eq=False)
class Calibration:
    """The result, and the evidence for it.

    Attributes:
        values: Parameters for the tracker, as plain data.
        plain, fit: The law alone, and the model chosen; one and the same if no map helped.
        widening: The factor by which the noise in `values` exceeds the errors measured.
        outcome: The tracker with these values on held-out stretches.
    """

    values: dict[str, Any]
    plain: CrossFit
    fit: CrossFit
    widening: float
    outcome: Outcome
    sensors: list[findings.SensorFit]
    warnings: list[str]


def calibrate(
    recording: Iterable[Readings],
    truth: Truth,
    given: Mapping[str, Any],
    faults: Faults | None = None,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> Calibration:
    """Fit a tracker's parameters to readings of targets whose paths are known.

    Args:
        given: `sensors.scale`, the layout inline unless the readings carry positions, and any parameter that is to
            keep its value. An empty `map.gain_db` asks for no map.
        faults: Counts the readings that are left out.

    Raises:
        InputError: The recording and the truth do not allow a fit.
    """
    parameters = Parameters(given)
    given = {name: parameters[name] for name in given}
    for name, value in given.items():
        if name.startswith(_FITTED_TOGETHER) and value != ():
            raise InputError(f"{name} cannot be given to a calibration, which fits the sensors as a whole")
    faults = faults or Faults()
    truth = without_jumps(truth, faults)
    dataset = gather(recording, truth, parameters, faults)
    values = {"sensors.scale": dataset.scale, **setting.timing(dataset), **setting.target_count(dataset)}
    given |= layout_values(dataset, parameters)
    period = given.get("motion.period", values["motion.period"])
    motions = motion_fits(truth, np.unique(dataset.times), period, given.get("motion.model"))
    values["area"] = setting.area(dataset)

    steps = count(1)
    plain = selection.choose_law(_thinned(dataset), {name: given[name] for name in SHAPE if name in given})
    progress(next(steps), _USUAL_STEPS)
    fit = plain if "map.gain_db" in given else selection.choose_map(plain)
    now = {name: value for name, value in given.items() if name not in _OF_LATER_RUNS}

    def attempt(choice: Choice) -> Outcome:
        progress(next(steps), _USUAL_STEPS)
        return run_trial(dataset, fit, {**values, **choice.values(fit.noise), **now})

    choice, outcome = tune(motions, selection.strength_spread(fit), fit.memory, attempt)
    values |= fit.whole.values() | choice.values(fit.noise) | given
    if dataset.scale == "counts":
        del values["sensors.noise"]
    Parameters(values)  # What is given must agree with what was found, such as a list with the number of sensors.
    sensors = findings.sensor_fits(fit)
    warnings = findings.sensor_warnings(sensors, dataset) + findings.walk_warnings(fit)
    return Calibration(
        values, plain, fit, choice.widening, outcome, sensors, warnings + findings.trial_warnings(outcome)
    )


def _thinned(dataset: Dataset) -> Dataset:
    most = max(_FITTED_READINGS // max(dataset.targets.shape[1] // 4, 1), 100 * len(dataset.ids))
    # At random, since every n-th reading of a fixed round would leave some sensors out.
    return dataset.take(np.sort(np.random.default_rng(0).permutation(len(dataset))[:most]))
