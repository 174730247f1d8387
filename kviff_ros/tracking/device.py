"""Which device a tracker runs on."""

from collections.abc import Callable
from itertools import count

import numpy as np

from kviff_ros.core.errors import InputError
from kviff_ros.core.estimate import Estimate
from kviff_ros.core.faults import Faults
from kviff_ros.core.readings import Array, Readings
from kviff_ros.core.tags import TagSelection
from kviff_ros.filters.devices.choice import choose
from kviff_ros.models.signal_law import SignalLaw
from kviff_ros.models.site import Site
from kviff_ros.parameters.parameters import Parameters
from kviff_ros.tracking.pipeline import Pipeline

_SENSORS = 12  # in a rehearsal, where the parameters list none: a usual indoor site
_TAGS = 256  # in a rehearsal, where the parameters list none: a busy building, and still quick to time
_HEARD_BY = 12  # sensors, of however many, that hear one tag
_SPACING = 4.0  # between a rehearsal's sensors
_chosen: dict[tuple[object, ...], tuple[str, str]] = {}


def choose_device(parameters: Parameters) -> tuple[str, str]:
    """The device for `filter.device`, and the reason. `auto` times both, once per process and size of problem.

    Raises:
        InputError: A GPU was asked for that is not there or does not work.
    """
    p = parameters
    size = (p.filter.device, p.filter.threads, *_work(p).items(), _sensor_count(p), _tag_count(p))
    if size in _chosen:
        return _chosen[size]
    timed = []

    def start(device: str) -> Callable[[], list[Estimate]]:
        timed.append(device)
        return rehearsal(p, device)

    try:
        choice = choose(p.filter.device, start)
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"filter.{error}") from error
    if "cpu" in timed:
        _chosen[size] = choice
    return choice


def rehearsal(parameters: Parameters, device: str, seed: int = 0) -> Callable[[], list[Estimate]]:
    """A function that makes one more update, of a made-up site with as much work in it as the parameters ask for."""
    random, sensors, tags = np.random.default_rng(seed), _sensor_count(parameters), _tag_count(parameters)
    side = int(np.ceil(np.sqrt(sensors)))
    layout = _SPACING * np.column_stack(np.divmod(np.arange(sensors), side))
    places = random.uniform(0, _SPACING * side, (tags or parameters.targets.count or 1, 2))
    ids = np.array([f"s{number}" for number in range(sensors)])
    site = {"sensors.ids": ids.tolist(), "sensors.x": layout[:, 0], "sensors.y": layout[:, 1], "sensors.noise": 0.05}
    start: dict[str, object] = {"targets.mode": "tagged"} if tags else {"targets.count": len(places)}
    if len(places) > 1 and not tags:
        start["targets.initial_state"] = places.ravel()
    made_up, faults = Parameters({**site, **_work(parameters), **start}), Faults()
    pipeline = Pipeline(made_up, bool(tags), Site(), (device, "it is being timed"), faults)
    signal, period = made_up.signal, made_up.motion.period
    distances = np.linalg.norm(places[:, None] - layout, axis=2)
    means: Array = SignalLaw(signal.exponent, signal.offset).received(signal.amplitude, distances)
    if tags:
        nearest = distances.argsort(axis=1)[:, :_HEARD_BY]
        means, ids = np.take_along_axis(means, nearest, 1).ravel(), ids[nearest].ravel()
        names = tuple(f"t{number}" for number in range(tags) for _ in nearest[number])
    else:
        means, names = means.sum(0) * (not parameters.state_model), None
    heard_by, steps = tuple(ids.tolist()), count(1)

    def step() -> list[Estimate]:
        values = means + random.normal(0, made_up.sensors.noise[0], len(means))
        estimates = pipeline.use(pipeline.intake.feed(Readings(period * next(steps), values, heard_by, tags=names)))
        estimates += pipeline.use(pipeline.intake.flush(quiet=True))
        if faults.counts["device failed"]:
            raise RuntimeError(pipeline.reason)
        return estimates

    return step


def _work(p: Parameters) -> dict[str, object]:
    """The parameters that set how much work an update is, or that name code which may not run on a GPU."""
    names = [name for name in p if name.startswith("filter.") and name not in ("filter.device", "filter.seed")]
    names += ["state_model", "motion.model", "sensors.tails", "sensors.fading", "targets.count", "targets.strength_std"]
    return {name: p[name] for name in names}


def _sensor_count(p: Parameters) -> int:
    return len(p.sensors.ids) or len(p.sensors.x) or _SENSORS


def _tag_count(p: Parameters) -> int:
    listed = p.targets.tags
    if p.state_model or p.targets.mode == "summed" or (p.targets.mode == "auto" and not (listed or p.targets.shard)):
        return 0
    return len(listed) if listed and TagSelection(listed).exact.issuperset(listed) else _TAGS
