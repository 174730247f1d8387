"""Values to track with before anything has been learnt: a textbook law, scaled to the first readings."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from kviff_ros.calibration.data import setting
from kviff_ros.calibration.data.dataset import Dataset
from kviff_ros.calibration.data.gathering import gather, layout_values
from kviff_ros.calibration.fitting import fading, residuals
from kviff_ros.calibration.fitting.law import Law
from kviff_ros.calibration.fitting.sensor_model import SensorModel, rounded
from kviff_ros.calibration.tuning.choice import SPARE_STRENGTH
from kviff_ros.calibration.tuning.motion_fit import usual_motion
from kviff_ros.core.errors import InputError
from kviff_ros.core.faults import Faults
from kviff_ros.core.readings import Readings
from kviff_ros.parameters.parameters import Parameters

_EXPONENT = 2.0  # free space
_NOISE_DB = 7.0  # Fading of 5 dB or so, and as much again from gains that are not known yet.
_UNTIMED = {"motion.period": 1.0, "sensors.window": 0.5, "sensors.timeout": 30.0}  # for sensors heard once or twice


def starting_values(recording: Iterable[Readings], given: Mapping[str, Any]) -> dict[str, Any]:
    """All sensors are taken to be alike, and the targets to be anywhere. One reading will do.

    Raises:
        InputError: No reading is usable.
    """
    parameters = Parameters(given)
    dataset = gather(recording, None, parameters, Faults(), fewest=1)
    values = textbook(dataset, given)
    if parameters.sensors.x:
        return values | dict(given) | layout_values(dataset, parameters)
    del values["area"]  # More sensors may yet be heard, and the area grows with them.
    return values | dict(given)


def textbook(dataset: Dataset, given: Mapping[str, Any]) -> dict[str, Any]:
    area, timing = setting.area(dataset), _UNTIMED
    with suppress(InputError):
        timing = setting.timing(dataset)
    count = 1 if dataset.names else given.get("targets.count") or 1
    anywhere = np.random.default_rng(0).uniform(area.low, area.high, (max(2000, len(dataset)), count, 2))
    spread = replace(dataset.take(np.arange(len(anywhere)) % len(dataset)), targets=anywhere)
    zeros, height = np.zeros(len(dataset.ids)), given.get("targets.height", float(dataset.origins[:, 2].mean()))
    shape = given.get("signal.exponent", _EXPONENT), given.get("signal.offset", dataset.spacing / 10), height
    law = Law(*shape, dataset.spacing, zeros, zeros, np.zeros(spread.sources))
    usual = float(np.median(dataset.values))
    usual = 10 ** (usual / 10) if dataset.scale == "db" else abs(usual) or float(np.abs(dataset.values).mean()) or 1.0
    law = replace(law, levels=zeros + np.log(usual / np.median(law.amplitudes(spread))))
    motion = usual_motion(dataset, given.get("motion.period", timing["motion.period"]), given.get("motion.model"))
    return {
        "area": np.append(area.low, area.high).tolist(),
        **timing,
        **SensorModel(law).values(),
        **motion.values(1.0),
        "sensors.gain": [1.0],
        "sensors.background": [0.0],
        "sensors.noise": [_NOISE_DB if dataset.scale == "db" else rounded(usual * _NOISE_DB / residuals.DB, 2)],
        "sensors.fading": [fading.USUAL_SHARE, rounded(fading.USUAL_DISTANCE * dataset.spacing, 2)],
        "targets.strength_std": 2 * SPARE_STRENGTH,
    }
