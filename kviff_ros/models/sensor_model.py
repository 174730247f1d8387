"""The sensor model: what sensors read of targets.

A reading's mean is gain · Σ strength · map · amplitude / (r + offset)^exponent + background, on the sensors' scale.
"""

from dataclasses import replace

import numpy as np
import torch
from numpy.typing import NDArray

from kviff_ros.core import limits
from kviff_ros.core.readings import Array
from kviff_ros.models.gain_map import GainMap
from kviff_ros.models.grid import Grid
from kviff_ros.models.likelihood import GAUSSIAN_DOF, USUAL_DOF, Likelihood
from kviff_ros.models.motion import Motion
from kviff_ros.models.scale import SCALES
from kviff_ros.models.signal_law import DB, SignalLaw
from kviff_ros.models.site import Site, elevations, sensor_floors
from kviff_ros.parameters.parameters import Parameters

_MAPPED = 10.0  # A map may make a target this much louder than the law does.
_ROOM_NODES = 100_000  # On each floor: 3 cm in a house.
_LONGEST_FADE = 30.0  # readings


class SensorModel:
    """The one description of the sensors that the gates, the estimators, the smoother and the calibration share.

    The arrays go by row of the sensor registry. Sensors that join get the median of each.

    Attributes:
        gain, background, noise: The gain includes `signal.amplitude`, and the noise of counts is 1.
        limit, reception, smoothing: As in `sensors.*`. The limit is NaN where none is given.
        floor, room: The numbers that the `site` gives them.
        shift: (rows, 2) how far each sensor has been found to be from its stated place.
    """

    def __init__(self, parameters: Parameters, site: Site | None = None, independent: bool = False) -> None:
        """`independent` is for an estimator that takes all errors to be so. Fading then widens the noise."""
        self._independent, self.site = independent, site or Site()
        sensors, signal, self._targets = parameters.sensors, parameters.signal, parameters.targets
        self.targets_height = parameters.targets.height
        self.scale, self._mapped = SCALES[sensors.scale], bool(parameters.map.gain_db)
        losses = parameters.floor.loss_db / DB, parameters.floor.room_loss_db / DB
        self.law = SignalLaw(signal.exponent, signal.offset, *losses)
        self.gain, self.background = _by_row(sensors.gain) * signal.amplitude, _by_row(sensors.background)
        self.limit, self.reception = _by_row(sensors.limit or (np.nan,)), _by_row(sensors.reception)
        self.smoothing = _by_row(sensors.smoothing)
        self.shift = np.zeros((limits.SENSORS, 2))
        self._calibrated_gain = self.gain.copy()
        self.floor, self.room, self._raised = np.zeros((3, limits.SENSORS))
        self._place_sensors(parameters)
        self.retune(parameters)

    def correct(self, log_gain: Array, shift: Array) -> None:
        """Set how the first S sensors differ from the calibration: in (S,) log gain, and in (S, 2) position."""
        count = len(log_gain)
        self.gain[:count] = self._calibrated_gain[:count] * np.exp(log_gain)
        self.shift[:count] = shift

    def _place_sensors(self, parameters: Parameters) -> None:
        sensors, rooms = parameters.sensors, self.site.painted_rooms
        floors = sensor_floors(parameters, self.site.floors)
        self.floor[: len(floors)] = floors
        if not elevations(parameters, self.site.floors)[1]:
            self._raised[: len(floors)] = self.site.elevations[floors]
        if rooms is not None and sensors.x:
            self.room[: len(floors)] = rooms.at(np.column_stack([sensors.x, sensors.y]), floors)
        for row, name in enumerate(sensors.room):
            if rooms is not None and name in rooms.names:
                self.room[row] = rooms.names.index(name)

    @property
    def watched(self) -> NDArray[np.bool_]:
        """By the number of a room, whether a sensor is in it. The number 0, for no room, never counts."""
        rooms = self.site.painted_rooms
        return np.isin(np.arange(len(rooms.names) if rooms else 1), self.room[self.room > 0])

    def retune(self, parameters: Parameters) -> None:
        self._parameters = parameters
        self.noise = _by_row((1.0,) if self.scale.poisson else parameters.sensors.noise)
        if self._independent and self.scale.censored:  # Such an estimator has no shading of its own.
            self.noise = np.hypot(self.noise, DB * parameters.targets.shading)
        if self._independent and parameters.sensors.fading and not self.scale.poisson:
            share, length = parameters.sensors.fading
            step = Motion(parameters, torch.device("cpu")).travel(np.array([parameters.motion.period]))[0]
            memory = 1 + share * (min(1 / np.tanh(step / length / 2), _LONGEST_FADE) - 1)
            # A filter that averaged for ever would need the square root. One that follows a target forgets.
            self.noise *= memory ** (1 / 3)

    def sensitivity(self, rows: NDArray[np.intp], values: Array) -> Array:
        """How many standard deviations readings like these rise when the signal grows by a factor of e."""
        return (self.scale.sensitivity(values, self.background[rows]) / self.noise[rows]).clip(0.1, 1e6)

    def channels(self, rows: NDArray[np.intp], positions: Array) -> list[Array]:
        """x, y, the squared height above the targets, gain and background of m sensors at (m, 3) positions."""
        height = np.square(positions[:, 2] - self._targets.height)
        return [*(positions[:, :2] + self.shift[rows]).T, height, self.gain[rows], self.background[rows]]

    def sensors(self, rows: NDArray[np.intp], positions: Array, origin: Array) -> list[Array]:
        """The fields of `likelihood.Sensors`, for m sensors at (m, 3) positions, counted from `origin`."""
        x, y = (positions[:, :2] + self.shift[rows] - origin).T
        height = positions[:, 2] + self._raised[rows] - self._targets.height
        log_gain = np.log(self.gain[rows])
        return [x, y, height, self.floor[rows], self.room[rows], rows.astype(float), log_gain, self.background[rows]]

    def likelihood(self, device: torch.device, origin: Array) -> Likelihood:
        """For a single transmitter at positions that count from `origin`."""
        p, site, rooms = self._parameters, self.site, None
        if site.painted_rooms is not None:
            grid = Grid.over(site.painted_rooms.area.widened(0.02), _ROOM_NODES)
            numbers = site.painted_rooms.at(grid.nodes, np.arange(len(site.floors))[:, None]).ravel()
            rooms = replace(grid, origin=grid.origin - origin), torch.as_tensor(np.float32(numbers), device=device)
        return Likelihood(
            self.scale,
            self.law,
            additive=self.scale.name == "db" and not self.background.any(),
            dof={"gaussian": GAUSSIAN_DOF, "student_t": p.sensors.dof}.get(p.sensors.tails, USUAL_DOF),
            storey=float(site.elevations[1]) if len(site.floors) > 1 else 0.0,
            gain_map=GainMap(p, device, origin) if p.map.shape else None,
            rooms=rooms,
            independence=p.sensors.independence,
        )

    @np.errstate(all="ignore")
    def bounds(self, rows: NDArray[np.intp], positions: Array, strength: float) -> tuple[Array, Array]:
        """What readings lie between: nothing within reach, and this strength in all right below the sensor."""
        least, below = (
            self.background[rows],
            np.abs(positions[:, 2] - self._targets.height) * (len(self.site.floors) == 1),
        )
        most = least + self.law.received(self.gain[rows] * strength * (_MAPPED if self._mapped else 1.0), below)
        return self.scale.bounds(least, most, self.noise[rows])


def _by_row(given: tuple[float, ...]) -> Array:
    return np.append(given, np.full(limits.SENSORS - len(given), np.median(given)))
