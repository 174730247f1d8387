"""A calibration from the readings alone. It needs no tracker, and so no torch."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from kviff_ros.calibration.data import setting
from kviff_ros.calibration.data.dataset import Dataset
from kviff_ros.calibration.fitting import fading
from kviff_ros.calibration.fitting.law import SHAPE
from kviff_ros.calibration.fitting.sensor_model import CrossFit, SensorModel, rounded
from kviff_ros.calibration.locating.grid import Cells
from kviff_ros.calibration.locating.learning import better_negated, learn
from kviff_ros.calibration.reporting import findings
from kviff_ros.calibration.result import Calibration
from kviff_ros.calibration.starting import textbook
from kviff_ros.calibration.tuning.choice import SPARE_STRENGTH
from kviff_ros.calibration.tuning.motion_fit import inferred_motion, usual_motion
from kviff_ros.core.area import Area
from kviff_ros.core.errors import InputError
from kviff_ros.models.floor_plan import FloorPlan

_CELLS = 1000


def from_readings(
    dataset: Dataset, given: Mapping[str, Any], plan: FloorPlan | None, tick: Callable[[], None]
) -> Calibration:
    """`targets.count`, if given, is how many summed targets the recording holds."""
    area = Area(*np.reshape(given["area"], (2, 2))) if given.get("area") else setting.area(dataset, plan)
    values: dict[str, Any] = {**setting.timing(dataset), "area": np.append(area.low, area.high).tolist()}
    count = 1 if dataset.names else given.get("targets.count") or 1
    values["targets.count"] = count
    cells = Cells(area, _CELLS, plan)
    if findings.may_lack_sign(dataset) and better_negated(dataset, cells, count):
        raise InputError(findings.LACKS_SIGN)
    learnt = learn(dataset, cells, count, {name: given[name] for name in SHAPE if name in given}, tick)
    model = SensorModel(learnt.law)
    fit = CrossFit(learnt.drawn, model, [model], np.zeros(len(learnt.drawn), np.intp))
    if warnings := findings.variety_warnings(learnt.expected):
        # Gains fitted at so few places would take in those places' own errors, and then seem to fit well.
        usual = textbook(dataset, given)
        alike = {
            name: usual[name] * len(dataset.ids) for name in ("sensors.gain", "sensors.background", "sensors.noise")
        }
        return Calibration(usual | alike | values, "too little", fit, fit, False, plan=plan, warnings=warnings)
    period, motion_model = given.get("motion.period", values["motion.period"]), given.get("motion.model")
    measured = inferred_motion(learnt.steps, learnt.paths, motion_model)
    motion = measured or usual_motion(learnt.drawn, period, motion_model)
    values |= model.values() | motion.values(1.0) | fading.values(fit, learnt.expected)
    values["sensors.noise"] = rounded(fit.noise, 3)
    values["targets.strength_std"] = max(SPARE_STRENGTH, rounded(min(learnt.law.log_strengths.std(), 10.0), 2))
    return Calibration(values, "readings", fit, fit, measured is not None, plan=plan)
