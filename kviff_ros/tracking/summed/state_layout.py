"""What one target's part of a particle holds, and where it starts."""

import math

import numpy as np
import torch
from torch import Tensor

from kviff_ros.core.errors import InputError
from kviff_ros.core.readings import Array
from kviff_ros.models.motion import Motion
from kviff_ros.parameters.parameters import Parameters, require_length

POSITION, VELOCITY = slice(0, 2), slice(2, 4)
"""The parts of a motion model's state. Not every model has the second."""

_UNKNOWN_SPEED = 5.0  # times one period's change of velocity: what 25 periods build up
_LARGEST_LOG = 80.0  # of a strength, which float32 then still holds
_LONGEST_GAP = 100.0  # periods that count towards forgetting a strength: a pause does not change a transmitter
_STRENGTH_MEMORY = 1000.0  # periods over which a strength is forgotten, so that an early mistake is not kept for ever
_STRENGTH_REACH = 10.0  # standard deviations of at least 1, that a strength's logarithm may be from the one given


class StateLayout:
    """A target is `size` numbers: its motion state, then the logarithm of its strength if that is estimated.

    Attributes:
        sought: The columns that a single scan says something about: x, y and any strength.
    """

    def __init__(self, parameters: Parameters, motion: Motion, device: torch.device) -> None:
        self._parameters, self._motion = parameters, motion
        self._strength_std = parameters.targets.strength_std
        self._strengths = torch.as_tensor(np.array([parameters.targets.strength]), device=device)
        self._log_strengths = self._strengths.log().T
        self.size = motion.size + bool(self._strength_std)
        self.sought = [0, 1, motion.size] if self._strength_std else [0, 1]
        self.exchangeable = bool(self._strength_std) or len(set(parameters.targets.strength)) == 1
        require_length(parameters, "targets.initial_std", {0, 1, 2, motion.size}, "one, or one per component")
        self.start = self._start()

    def split(self, particles: Tensor) -> Tensor:
        """(N, K · size) as (N, K, size)."""
        return particles.reshape(particles.shape[0], particles.shape[1] // self.size, self.size)

    def strengths(self, targets: Tensor) -> Tensor:
        """(N, K) for (N, K, size) targets, or (1, K) where the strengths are known."""
        if self._strength_std:
            return targets[..., -1].clamp(-_LARGEST_LOG, _LARGEST_LOG).exp_()
        count = targets.shape[1]
        return self._strengths if count == self._strengths.shape[1] else self._strengths[:, :1].expand(1, count)

    def bounded(self, particles: Tensor) -> Tensor:
        """(N, K · size) with each strength within reach: readings that no targets give would drive it to overflow."""
        if not self._strength_std:
            return particles
        targets, given = self.split(particles), self._log_strengths
        reach = _STRENGTH_REACH * max(self._strength_std, 1.0)
        return torch.cat([targets[..., :-1], targets[..., -1:].clamp(given - reach, given + reach)], 2).flatten(1)

    def moved(self, targets: Tensor, dt: float) -> Tensor:
        """(N, K, size) after `dt` without noise. A strength relaxes to the one given, and so keeps its prior."""
        if not self._strength_std:
            return self._motion.move(targets, dt)
        strength = torch.lerp(self._log_strengths, targets[..., -1:], self._kept(dt))
        return torch.cat([self._motion.move(targets[..., :-1], dt), strength], 2)

    def noise_root(self, dt: float) -> Array:
        root = np.zeros((self.size, self.size))
        root[-1, -1] = self._strength_std * math.sqrt(1 - self._kept(dt) ** 2)
        root[: self._motion.size, : self._motion.size] = self._motion.root(dt)
        return root

    def blank(self, count: int) -> Array:
        """(count, size) targets at rest at the origin, with the strengths that the parameters give."""
        means = np.zeros((count, self.size))
        if self._strength_std:
            means[:, -1] = np.resize(np.log(self._parameters.targets.strength), count)
        return means

    def spread(self, found: bool) -> Array:
        """(size,) standard deviations of a new target, which the parameters gave or a search `found`."""
        motion, given = self._motion, self._parameters.targets.initial_std
        std = np.sqrt(motion.covariance(motion.period).diagonal())
        if found or len(self._parameters.targets.initial_state) < len(self.start) * motion.size:
            std[POSITION.stop :] *= _UNKNOWN_SPEED
        std[: len(given) if len(given) > 1 else len(given) * motion.size] = given
        return np.append(std, self._strength_std)[: self.size]

    def _kept(self, dt: float) -> float:
        return math.exp(-min(dt / self._motion.period, _LONGEST_GAP) / _STRENGTH_MEMORY)

    def _start(self) -> Array:
        """(K, size) of the targets that the parameters place."""
        p, size = self._parameters, self._motion.size
        given, count = np.array(p.targets.initial_state), p.targets.count
        if count:
            wanted = {0, 2 * count, size * count}
            require_length(p, "targets.initial_state", wanted, f"targets.count is {count}, under {p.motion.model}")
        elif len(given) % size or len(given) > size * p.targets.max_count:
            raise InputError(f"targets.initial_state needs {size} values a target, for up to targets.max_count targets")
        given = given.reshape(-1, len(given) // count if count and len(given) else size)
        start = self.blank(len(given))
        start[:, : given.shape[1]] = given
        return start
