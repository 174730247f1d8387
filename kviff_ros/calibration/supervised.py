"""A calibration from known positions: a walk, or stops."""

from collections.abc import Callable, Mapping
from typing import Any, Literal

import numpy as np

from kviff_ros.calibration.data import setting
from kviff_ros.calibration.data.dataset import Dataset
from kviff_ros.calibration.fitting import fading, selection
from kviff_ros.calibration.fitting.law import SHAPE
from kviff_ros.calibration.mapping.choice import choose_map
from kviff_ros.calibration.mapping.visits import with_visits
from kviff_ros.calibration.reporting import findings
from kviff_ros.calibration.result import Calibration
from kviff_ros.calibration.tuning.choice import SPARE_STRENGTH, Choice, honest_fading, tune
from kviff_ros.calibration.tuning.motion_fit import motion_fits, usual_motion, with_room
from kviff_ros.calibration.tuning.outcome import Outcome
from kviff_ros.calibration.tuning.trial import run_trial
from kviff_ros.core.errors import InputError
from kviff_ros.models.floor_plan import FloorPlan

STEPS = 12  # that a calibration usually ticks
_FITTED_READINGS = 60_000  # More would only take longer.
_OF_LATER_RUNS = (
    "targets.count",
    "targets.initial_state",
    "targets.initial_std",
    "targets.strength",
    "targets.mode",
    "targets.tags",
    "targets.shard",
    "sensors.delay",
    "floor.rooms",
    "filter.device",
    "filter.particles",
)


def from_truth(
    dataset: Dataset, given: Mapping[str, Any], plan: FloorPlan | None, tick: Callable[[], None]
) -> Calibration:
    area = setting.area(dataset, plan)
    values = {
        **setting.timing(dataset),
        **setting.target_count(dataset),
        "area": np.append(area.low, area.high).tolist(),
    }
    period, motion_model = given.get("motion.period", values["motion.period"]), given.get("motion.model")
    motions = motion_fits(dataset, period, motion_model)

    if findings.may_lack_sign(dataset) and findings.rise_with_distance(dataset):
        raise InputError(findings.LACKS_SIGN)
    plain = selection.choose_law(_thinned(dataset), {name: given[name] for name in SHAPE if name in given})
    tick()
    fit = plain if "map.gain_db" in given else choose_map(plain, plan, tick)
    values |= fading.values(fit) if dataset.targets.shape[1] == 1 else {}
    if motions and "sensors.fading" in values and "map.visits" not in given:
        fit = with_visits(fit, area)
    now = {name: value for name, value in given.items() if name not in _OF_LATER_RUNS}

    def attempt(choice: Choice) -> Outcome:
        tick()
        return run_trial(dataset, fit, {**values, **choice.values(fit.noise), **now})

    candidates, strength_std = motions or [usual_motion(dataset, period, motion_model)], selection.strength_spread(fit)
    if dataset.names or "sensors.fading" in values:
        motion = with_room(candidates) if motions else candidates[0]
        choice = Choice(motion, max(strength_std, SPARE_STRENGTH), fading=tuple(values.get("sensors.fading", ())))
        choice, outcome = honest_fading(choice, attempt, fit.whole.map is not None)
    else:
        choice, outcome = tune(candidates, strength_std, fit.memory, attempt, bool(motions))
    values |= fit.whole.values() | choice.values(fit.noise)
    warnings = findings.walk_warnings(fit) + findings.trial_warnings(outcome)
    basis: Literal["walk", "stops"] = "walk" if motions else "stops"
    return Calibration(values, basis, plain, fit, bool(motions), choice.widening, outcome, plan, warnings)


def _thinned(dataset: Dataset) -> Dataset:
    most = max(_FITTED_READINGS // max(dataset.targets.shape[1] // 4, 1), 100 * len(dataset.ids))
    # At random, since every n-th reading of a fixed round would leave some sensors out.
    return dataset.take(np.sort(np.random.default_rng(0).permutation(len(dataset))[:most]))
