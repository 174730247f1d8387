"""The likelihood of one transmitter's readings and silences: for the tag filter, the smoother and the calibration.

A link is one sensor and one transmitter. What the link has heard of late is summed up as a mean reading, and as the
turns in which it heard nothing. With μ the level that a place predicts, and q the sensor's reception:

    heard at y:  t(y; μ, σ)        not heard:  1 − q · Φ((μ − limit) / σ′)

σ′ adds the limit's own softness to σ. Each term has a weight, because readings at one place repeat its error.
docs/method.md derives the weights.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from kviff_ros.accel.dispatch import twinned
from kviff_ros.core.readings import Array
from kviff_ros.models.gain_map import GainMap
from kviff_ros.models.grid import Grid, look_up
from kviff_ros.models.scale import Scale
from kviff_ros.models.signal_law import DB, SignalLaw

USUAL_DOF = 10.0  # Of Student's t. Fades, bodies and walls give a link heavier tails than a Gaussian's.
GAUSSIAN_DOF = 500.0  # As many as single precision can take.
SOFTNESS = 0.5  # A sensor's limit is no sharp edge: it varies by this share of the noise from reading to reading.
_LOGISTIC = 1.7 / (1 + SOFTNESS**2) ** 0.5  # Φ(z) is close to the logistic function of 1.7 z.
_POWER_STEP = 4.0  # The most that a step of Gauss-Newton changes a log power, where readings are not linear in it.
_LARGEST = 1e9  # Beyond any real residual, and its square still adds up in single precision.


class Sensors(NamedTuple):
    """m sensors for each of K transmitters, as (K, m, 1). `height` is above a target on the lowest floor."""

    x: Tensor
    y: Tensor
    height: Tensor
    floor: Tensor
    room: Tensor
    row: Tensor
    log_gain: Tensor
    background: Tensor


class Heard(NamedTuple):
    """Mean readings, one over their standard deviations, and their weights, each as (terms, K, m, 1).

    A filter has two terms: what the link has heard by now, and, with a negative weight, what it was told before.
    """

    sensors: Sensors
    value: Tensor
    precision: Tensor
    weight: Tensor


class Missed(NamedTuple):
    """Sensors that heard nothing in a turn, as (K, c, 1)."""

    sensors: Sensors
    limit: Tensor
    precision: Tensor
    reception: Tensor
    weight: Tensor


class Places(NamedTuple):
    """N places for each transmitter, as (K, 1, N), with what the site's tables say of them. None: it has no such."""

    x: Tensor
    y: Tensor
    floor: Tensor | None
    room: Tensor | None
    node: Tensor | None
    noise_factor: Tensor | None


class Score(NamedTuple):
    """What the readings say of each place.

    Attributes:
        log_likelihood: (K, 1, N), with the power integrated out.
        log_power, power_variance: (K, 1, N) the power's posterior at that place.
        gaps: (terms, K, m, N) prediction minus mean reading.
        audible: (K, c, N) the chance that each sensor that missed the transmitter would have heard it.
    """

    log_likelihood: Tensor
    log_power: Tensor
    power_variance: Tensor
    gaps: Tensor
    audible: Tensor


@dataclass(frozen=True, eq=False)
class Likelihood:
    """Every function here can be differentiated, and none looks at a value, so none waits for a device.

    Attributes:
        additive: Readings are in dB with no background, so that the log power simply adds to them.
        storey: The height from floor to floor.
        rooms: A grid, and the number of the room at each of its nodes.
        independence: The share of the evidence that counts, since sensors' errors are partly shared.
    """

    scale: Scale
    law: SignalLaw
    additive: bool
    dof: float = USUAL_DOF
    storey: float = 0.0
    gain_map: GainMap | None = None
    rooms: tuple[Grid, Tensor] | None = None
    independence: float = 1.0

    def places(self, positions: Tensor, floors: Tensor) -> Places:
        """From (K, 2, N) positions and (K, 1, N) floor numbers."""
        x, y = positions.split(1, 1)
        floor = floors if self.storey else None
        room = None if self.rooms is None else look_up(self.rooms[1], self.rooms[0].nearest(x, y, floor))
        if self.gain_map is None:
            return Places(x, y, floor, room, None, None)
        node, noise = self.gain_map.grid.nearest(x, y, floor), self.gain_map.noise_table
        return Places(x, y, floor, room, node, None if noise is None else look_up(noise, node))

    def log_signal(self, places: Places, sensors: Sensors) -> Tensor:
        """(K, m, N) the natural logarithm of what each sensor gets from a transmitter of power 1 at each place."""
        height = sensors.height if places.floor is None else sensors.height.sub(places.floor, alpha=self.storey)
        law = self.law.exponent, self.law.offset
        log_signal = log_decay_to(places.x, places.y, sensors.x, sensors.y, height, sensors.log_gain, *law)
        if places.floor is not None:
            log_signal -= self.law.floor_loss * (places.floor - sensors.floor).abs()
        if places.room is not None:
            log_signal -= self.law.room_loss * (places.room != sensors.room)
        if self.gain_map is not None and places.node is not None and len(self.gain_map.gains) > 1:
            log_signal += self.gain_map.log_gains(places.node, sensors.row)
        return log_signal

    def score(
        self, places: Places, heard: Heard, missed: Missed, log_power: Tensor, variance: Tensor, iterations: int = 1
    ) -> Score:
        """Each place has a Gaussian prior for the log power, which a Kalman step updates (Rao-Blackwellisation).

        `iterations` repeats that step, for readings that are not linear in the log power.
        """
        sharpness = torch.ones_like(places.x) if places.noise_factor is None else places.noise_factor.reciprocal()
        log_signal, squared = self.log_signal(places, heard.sensors).add_(log_power), sharpness.square()
        gaps, shift, shrink = self._power_step(log_signal, heard, variance * squared * self.independence, iterations)
        cost = student_sum(gaps, heard.precision, heard.weight, squared / self.dof) * ((self.dof + 1) / 2)
        if places.noise_factor is not None:
            cost = cost + places.noise_factor.log() * heard.weight.sum((0, 2))[..., None]
        cost = self.independence * cost + (shift.square() / (variance + 1e-12) + shrink.log()) / 2
        log_power, variance = log_power + shift, variance / shrink
        if not missed.weight.shape[1]:
            return Score(-cost, log_power, variance, gaps, gaps[0, :, :0])

        # The silences make a second step, in which their cost counts as a parabola in the log power.
        margin, slope = self._gaps(
            self.log_signal(places, missed.sensors).add_(log_power), missed.sensors, missed.limit
        )
        steepness = _LOGISTIC * missed.precision * sharpness
        above = (margin * steepness).clamp(-20, 20).sigmoid()
        audible = missed.reception * above
        rate = audible * (1 - above) / (1 - audible)  # Of −log(1 − audible), in the logistic's argument.
        slope, weight = slope * steepness, self.independence * missed.weight.mT
        pull = weight @ (rate * slope)
        shrink = 1 + variance * (weight.abs() @ (rate * slope.square())) / 2
        shift = -pull * variance / shrink
        cost = cost - weight @ (1 - audible).log() + pull * shift / 2
        return Score(-cost, log_power + shift, variance / shrink, gaps, audible)

    def _power_step(self, log_signal: Tensor, heard: Heard, variance: Tensor, iterations: int) -> tuple[Tensor, ...]:
        """Weighted least squares for the log power: the gaps after it, its shift, and how its variance shrinks."""
        information = heard.weight * heard.precision.square()
        net = information.sum(0).clamp(min=0).mT
        if self.additive:
            shrink = 1 + variance * (net.sum(2, keepdim=True) * DB**2)
            pull = (information.sum(0).mT @ log_signal) * DB - (information * heard.value).sum((0, 2))[..., None]
            shift = pull * variance / shrink * -DB
            return self._gaps(log_signal + shift, heard.sensors, heard.value)[0], shift, shrink
        gaps, slope = self._gaps(log_signal, heard.sensors, heard.value)
        shift = torch.zeros_like(log_signal[:, :1])
        for _ in range(iterations):
            shrink = 1 + variance * (net @ slope.square())
            pull = (information.mT @ (gaps * slope)).sum(0)
            step = (-(pull * variance + shift) / shrink).nan_to_num().clamp(-_POWER_STEP, _POWER_STEP)
            # An amplitude is linear in the power itself, which therefore takes the step.
            shift = shift + (step.clamp(min=-0.98).log1p() if self.scale.signed else step)
            gaps, slope = self._gaps(log_signal + shift, heard.sensors, heard.value)
        return gaps, shift, shrink

    def _gaps(self, log_signal: Tensor, sensors: Sensors, values: Tensor) -> tuple[Tensor, Tensor]:
        """Prediction minus these values on the sensors' scale, and its slope in the log power."""
        if self.additive:
            return torch.add(-values, log_signal, alpha=DB), log_signal.new_full((), DB)
        signal = log_signal.clamp(-80, 40).exp()
        mean = signal + sensors.background
        return self.scale.gap(mean, values).clamp(-_LARGEST, _LARGEST), self.scale.slope(signal, mean)


def _tracking(*given: Any) -> bool:
    """Whether these are a filter's arguments. A calibration's are differentiated or broadcast, which no loop does."""
    return given[0].dtype == torch.float32 and torch.is_inference_mode_enabled()


@twinned(lambda *given: _tracking(*given) and given[4].shape[2] == 1)
def log_decay_to(
    x: Tensor,
    y: Tensor,
    sensor_x: Tensor,
    sensor_y: Tensor,
    height: Tensor,
    log_gain: Tensor,
    exponent: Any,
    offset: Any,
) -> Tensor:
    """(K, m, N) the signal law with its gains, from (K, 1, N) places to (K, m, 1) sensors."""
    across, along = x - sensor_x, y - sensor_y
    squares = torch.addcmul(height.square() + 1e-30, across, across).addcmul(along, along)
    return SignalLaw(exponent, offset).log_decay(squares.sqrt()).add_(log_gain)


@twinned(_tracking)
def student_sum(gaps: Tensor, precision: Tensor, weight: Tensor, sharpness: Tensor) -> Tensor:
    """(K, 1, N) Σ weight · log(1 + sharpness · (gap · precision)²) over the terms and the sensors."""
    return (weight.mT @ ((gaps * precision).square() * sharpness + 1).log()).sum(0)


def link_weights(heard: Array, missed: Array, share: float) -> tuple[Array, Array, Array]:
    """From the turns in which a link was heard and missed at one place: see `Heard` and `Missed`.

    `share` of the noise's variance belongs to the place, so that n turns are worth 1 / (share + (1 − share) / n).

    Returns:
        The mean reading's precision in units of a single reading's, its weight, and the weight of the silence.
    """
    turns = heard + missed + 1e-9
    looks = turns / (share * (turns - 1).clip(min=0) + 1)
    return looks**0.5, heard / turns, looks * missed / turns


def unpacked(heard: Tensor, missed: Tensor) -> tuple[Heard, Missed]:
    """From tables whose first axis runs through the fields: the sensors', and then those of each term in turn."""
    count = len(Sensors._fields)
    terms = heard[count:].unflatten(0, (-1, 3)).unbind(1)
    return Heard(Sensors(*heard[:count]), *terms), Missed(Sensors(*missed[:count]), *missed[count:])


def packed(owners: NDArray[np.intp], count: int, fields: Sequence[Array] | Array, kind: type = np.float32) -> Array:
    """The (fields, K, m, 1) table of links that are sorted by their `owners`, from 0 to K − 1. Padding has weight 0."""
    columns = np.arange(len(owners)) - np.searchsorted(owners, owners)
    table: Array = np.zeros((len(fields), count, int(columns.max(initial=-1)) + 1, 1), kind)
    table[:, owners, columns, 0] = fields
    return table
