"""Simulated calibration walks with known parameters. The signal law is written out here a second time on purpose."""

from dataclasses import dataclass, field, replace
from unittest.mock import patch

import numpy as np

from kviff_ros.calibration import procedure
from kviff_ros.calibration.data.dataset import Dataset
from kviff_ros.calibration.data.gathering import gather
from kviff_ros.calibration.fitting.trial import Outcome
from kviff_ros.core.faults import Faults
from kviff_ros.core.readings import Readings
from kviff_ros.core.truth import Path
from kviff_ros.models.scale import SCALES
from kviff_ros.parameters.parameters import Parameters

NO_MAP = {"map.gain_db": []}
OPEN_FIELD = {"signal.exponent": 2.6, "signal.offset": 0.4, "targets.height": 0.0}
PERIOD = 0.5
PLACES = np.array([[x, y, 0.0] for y in (0.0, 5.0, 10.0) for x in (0.0, 5.0, 10.0)])
IDS = tuple(f"{number:03}" for number in range(9))
GAINS = np.array([1.0, 0.5, 2.0, 0.8, 1.3, 1.0, 0.6, 1.7, 1.1])
LAWS = {
    "linear": {"amplitude": 10.0, "exponent": 1.2, "offset": 0.4, "background": np.linspace(-1, 3, 9), "noise": 0.05},
    "db": {"amplitude": 1e-5, "exponent": 2.6, "offset": 0.4, "background": np.full(9, 5e-8), "noise": 0.5},
    "counts": {"amplitude": 3e3, "exponent": 2.0, "offset": 0.4, "background": np.linspace(20, 60, 9), "noise": 1.0},
}


def loops(times, phase=0.0):
    """A Lissajous figure that crosses the whole site again and again."""
    return 5 + 4.8 * np.stack([np.sin(0.071 * times + phase), np.sin(0.097 * times + 2 * phase)], axis=1)


@dataclass
class Walk:
    """Change any field, or `values` and `places` once they are made, and then take the recording."""

    scale: str = "db"
    frames: int = 500
    strengths: tuple = (1.0,)
    height: float = 0.0
    layout: np.ndarray = field(default_factory=PLACES.copy)
    law: dict = field(default_factory=dict)
    path: object = loops
    drift: object = lambda times: 0.0
    shadow_db: object = lambda sensor, points: 0.0
    seed: int = 0

    def __post_init__(self):
        self.law = law = LAWS[self.scale] | self.law
        rng = np.random.default_rng(self.seed)
        self.times = 1000 + PERIOD * np.arange(self.frames)
        self.paths = [self.path(self.times, 1.3 * k) for k in range(len(self.strengths))]
        self.places = np.broadcast_to(self.layout + self.drift(self.times), (self.frames, 9, 3)).copy()
        means = np.tile(law["background"], (self.frames, 1)).astype(float)
        for points, strength in zip(self.paths, self.strengths, strict=True):
            raised = np.column_stack([points, np.full(self.frames, self.height)])
            for sensor in range(9):
                distance = np.linalg.norm(raised - self.places[:, sensor], axis=1)
                source = GAINS[sensor] * law["amplitude"] * strength * 10 ** (self.shadow_db(sensor, points) / 10)
                means[:, sensor] += np.nan_to_num(source / (distance + law["offset"]) ** law["exponent"])
        if self.scale == "counts":
            self.values = rng.poisson(means).astype(float)
        else:
            self.values = rng.normal(10 * np.log10(means) if self.scale == "db" else means, law["noise"])

    def recording(self, positions=False):
        frames = zip(self.times, self.values, self.places, strict=True)
        return [Readings(time, values, IDS, places if positions else None) for time, values, places in frames]

    def truth(self):
        known = [np.isfinite(points[:, 0]) for points in self.paths]
        return {str(k): Path(self.times[known[k]], points[known[k]]) for k, points in enumerate(self.paths)}

    def given(self, layout=True):
        places = {"sensors.ids": IDS} | {f"sensors.{axis}": self.layout[:, i] for i, axis in enumerate("xyz")}
        return {"sensors.scale": self.scale, **(places if layout else {})}

    def dataset(self, positions=False, faults=None):
        parameters = Parameters(self.given(layout=not positions))
        return gather(self.recording(positions), self.truth(), parameters, faults or Faults())

    def fitted(self, given=NO_MAP, positions=False):
        return untried(self.recording(positions), self.truth(), self.given(layout=not positions) | given)


def untried(*arguments):
    """A calibration without its trial of the tracker, which takes most of the time."""
    with patch.object(procedure, "run_trial", return_value=Outcome.of([])):
        return procedure.calibrate(*arguments)


def shadows(sensor, points):
    """Smooth hills and dips of 4 dB, different for each sensor."""
    return 4 * np.sin(0.9 * points[:, 0] + sensor) * np.cos(0.7 * points[:, 1] + 2 * sensor)


def fades(sensor, points):
    """A field of 3 dB whose correlation over a distance d is exp(−d / 1), different for each sensor."""
    rng = np.random.default_rng(sensor)
    waves = rng.normal(size=(2, 300)) / np.abs(rng.normal(size=300))
    return 3 * np.sqrt(2 / 300) * np.cos(points @ waves + rng.uniform(0, 2 * np.pi, 300)).sum(axis=1)


def lying_at(x, y):
    return lambda times, phase: np.tile([x, y], (len(times), 1))


def tagged(walks):
    """One recording of several walks by name, each as a tag."""
    frames = [replace(r, tags=(name,) * len(r.values)) for name, walk in walks.items() for r in walk.recording()]
    return sorted(frames, key=lambda readings: readings.time)


def standing(times, sensors, targets):
    """A dataset of the sensors at PLACES, for what needs no values."""
    zeros, unnamed = np.zeros(len(times), np.intp), np.full(len(times), "")
    columns = times, times, zeros, sensors, PLACES[sensors], targets, unnamed, unnamed, zeros
    return Dataset(IDS, SCALES["db"], *columns, layout=PLACES)
