"""How many targets there are where readings fade: Page's CUSUM test on sampled Bayes factors, up and down."""

import math
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import torch

from kviff_ros.core.area import Area
from kviff_ros.core.readings import Array
from kviff_ros.core.scan import Scan
from kviff_ros.filters.devices.transfer import fetch
from kviff_ros.models.scan_likelihood import ScanLikelihood
from kviff_ros.models.sensor_model import SensorModel
from kviff_ros.models.signal_law import DB
from kviff_ros.parameters.parameters import Parameters
from kviff_ros.tracking.summed.search.count_evidence import CountEvidence, count_evidence, floor_noise

_FADING = 2.0  # dB of noise from which readings are taken to fade; radios indoors and out have 4 to 8
_DRAWS = 2048  # A dozen sensors leave 10 to 200 of them effective on real sites.
_FEWEST_EFFECTIVE = 3.0  # draws, as a running geometric mean, below which scans are too sharp to be sampled
_GATE_RATE = 0.05  # of that mean: a target that passes close to a sensor does not end the sampling
_RETRY = 8  # scans between samples while they are too sharp
_USUAL_COUNT = 2.5  # of a Poisson prior. It balances misses and ghosts on held-out calibration data of three sites.
_SOFT = 1.5  # Log odds beyond this count only by their logarithm, since one scan's model error can be large.
_THRESHOLD = 12.0  # Summed log odds that change the count: about twenty scans, which outlasts a stretch of fading.
_ANY_THRESHOLD = 6.0  # Between none and one. Silence does not fade, so one overwhelming scan may decide.
_UNEQUAL = (0.7, 1.0)  # Strengths differ by 3 dB even if radios are alike. Past 4 dB, two loud ones pass for three.
_WIDEST_LEVEL = 2.3  # 10 dB, the most for their common level. With more, silence would pass for a faint target.
_NOISE_RATE = 0.03  # at which the factor on sensors.noise is learnt, after a quicker start
_NOISE_FACTORS = (0.2, 1.5)  # The filter's noise is widened, for errors that last. Far more than it is another target.


@dataclass
class _Memory:
    """What the test carries from scan to scan."""

    scans: int = 0
    samples: int = 0  # The scans that were sampled.
    log_effective: float = math.log(_DRAWS)  # The running mean of the log of the draws that carry weight.
    noise_factor: float = 1.0
    for_more: float = 0.0  # The summed log odds for one more target,
    for_fewer: float = 0.0  # and for one fewer.


class FadingCount:
    """Follows the number of targets, in scans that fade and are vague enough to be sampled."""

    def __init__(self, parameters: Parameters, model: SensorModel) -> None:
        targets = parameters.targets
        self._model, self._most, self._strength = model, targets.max_count, float(np.median(targets.strength))
        self._own_std = float(np.clip(targets.strength_std, *_UNEQUAL))
        self._level_std = min(math.sqrt(max(targets.strength_std**2 - self._own_std**2, 0.0)), _WIDEST_LEVEL)
        self._random = np.random.default_rng([parameters.filter.seed, 0xC0127])
        self._memory = _Memory()

    def state(self) -> dict[str, Any]:
        return {"random": self._random.bit_generator.state, "memory": asdict(self._memory)}

    def restore(self, state: dict[str, Any]) -> None:
        self._random.bit_generator.state = state["random"]
        self._memory = _Memory(**state["memory"])

    def update(self, scan: Scan, likelihood: ScanLikelihood, area: Area, count: int) -> int | None:
        """The number to go on with, which is within one of `count`; None where this test does not apply."""
        self._memory.scans += 1
        if self._model.scale.name != "db" or np.median(self._model.noise[scan.rows]) < _FADING:
            return None
        if not self._vague and self._memory.scans % _RETRY:
            return None
        fewest = max(count - 1, 0)
        evidence = self._weigh(scan, likelihood, area, fewest, count + 1)
        self._learn(evidence, fewest)
        if not self._vague:
            self._memory.for_more = self._memory.for_fewer = 0.0
            return None
        prior = np.log(_USUAL_COUNT / np.arange(fewest + 1, count + 2).clip(2))
        odds = _SOFT * np.arcsinh((evidence.for_one_more() + prior) / _SOFT)
        self._memory.for_more = max(self._memory.for_more + odds[-1], 0.0) if count < self._most else 0.0
        self._memory.for_fewer = max(self._memory.for_fewer - odds[0], 0.0) if count else 0.0
        up, down = (_THRESHOLD if lower else _ANY_THRESHOLD for lower in (count, fewest))
        change = int(self._memory.for_more > up) - int(self._memory.for_fewer > down)
        if change:
            self._memory.for_more = self._memory.for_fewer = 0.0
        return count + change

    @property
    def _vague(self) -> bool:
        return self._memory.log_effective > math.log(_FEWEST_EFFECTIVE)

    def _weigh(self, scan: Scan, likelihood: ScanLikelihood, area: Area, fewest: int, most: int) -> CountEvidence:
        places = area.low + area.size * self._random.random((_DRAWS, 2))
        (decay,) = fetch(likelihood.decay(torch.as_tensor(places, device=likelihood.positions.device)))
        read = np.exp(scan.values / DB)
        signals = _single(decay * (self._strength * self._model.gain[scan.rows] / read))
        background = _single(self._model.background[scan.rows] / read)
        # A target that fewer than two sensors would hear cannot be told from none, so it is not counted.
        audible = signals[(signals >= background).sum(axis=1) >= 2]
        signals = audible if len(audible) else signals
        noise = floor_noise(self._memory.noise_factor * self._model.noise[scan.rows], signals, background)

        level, *own = self._random.normal(size=(1 + most, _DRAWS, 1))
        strengths = _single(np.exp(self._level_std * level + self._own_std * np.array(own)))
        drawn = signals[self._random.integers(len(signals), size=(most, _DRAWS))] * strengths
        return count_evidence(drawn, background, _single(noise), fewest)

    def _learn(self, evidence: CountEvidence, fewest: int) -> None:
        """Take the likeliest count's word on how sharp the scans are, and on the noise (online EM)."""
        self._memory.samples += 1
        best = int(evidence.log_evidence[:, 0].argmax())
        effective = math.log(evidence.effective[max(best, 1 - fewest)])
        self._memory.log_effective += max(1 / self._memory.samples, _GATE_RATE) * (
            effective - self._memory.log_effective
        )
        if best + fewest:  # An empty area says nothing of fading.
            rate = max(2 / (self._memory.samples + 3), _NOISE_RATE)
            factor = self._memory.noise_factor * math.sqrt(1 + rate * (evidence.scatter[best] - 1))
            self._memory.noise_factor = min(max(factor, _NOISE_FACTORS[0]), _NOISE_FACTORS[1])


def _single(values: Array) -> Array:
    """In single precision, which halves the time, and within 150 dB of 1, so that squares stay finite."""
    return values.clip(0, 1e15).astype(np.float32)  # type: ignore[return-value]
