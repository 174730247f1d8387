"""How a target moves between updates."""

import difflib
import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from kviff_ros.core.errors import InputError
from kviff_ros.core.readings import Array
from kviff_ros.filters.model import is_covariance, matrix_root
from kviff_ros.parameters.parameters import Parameters, require_length
from kviff_ros.parameters.plugins import load

_MOST_STEPS = 50  # A longer gap is only followed this far. The noise covers the rest.
_UNDAMPED = 1e-4  # Damping × time below which the exact formulas would lose their digits, and no longer matter.
KEPT_COURSE = 4  # periods
_SPEED_PERIODS = 25  # An undamped velocity grows without bound; an unknown one is taken to have had this long.


def random_walk(state: Tensor, dt: float) -> Tensor:
    return state


def constant_velocity(state: Tensor, dt: float) -> Tensor:
    return torch.cat([state[..., :2].add(state[..., 2:], alpha=dt), state[..., 2:]], -1)


def hamiltonian(state: Tensor, dt: float) -> Tensor:
    """An Euler step along the contours of sin x · sin y, with velocity (−sin x cos y, cos x sin y)."""
    velocity = state.sin() * state.cos().flip(-1)
    velocity[..., 0].neg_()
    return state.add(velocity, alpha=dt)


_BUILT_IN = {function.__name__: function for function in (random_walk, constant_velocity, hamiltonian)}


class Motion:
    """The model and its noise, for one target's state of `size` numbers: x, y or x, y, vx, vy."""

    def __init__(self, parameters: Parameters, device: torch.device) -> None:
        name = parameters.motion.model
        if name not in _BUILT_IN and ":" not in name:
            nearest = difflib.get_close_matches(name, _BUILT_IN, n=1, cutoff=0.0)[0]
            raise InputError(f"motion.model must be {', '.join(_BUILT_IN)} or module:name; the nearest is {nearest}")
        self._step: Callable[[Tensor, float], Tensor] = _BUILT_IN.get(name) or load("motion.model", name)
        self._own = name not in _BUILT_IN
        self.size: int = 4 if self._step is constant_velocity else getattr(self._step, "size", 2)
        self.period: float = parameters.motion.period
        self._damping = parameters.motion.damping if self._step is constant_velocity else 0.0
        self.is_linear = self._step in (random_walk, constant_velocity)
        if self._own:
            self._try_out(name, device)
        self.tune(parameters)

    def tune(self, parameters: Parameters) -> None:
        require_length(parameters, "motion.covariance", {0, self.size**2}, f"a {self.size} × {self.size} matrix")
        given = np.reshape(parameters.motion.covariance, (-1, self.size))
        if given.size and not (is_covariance(given) and given.diagonal().min() > 0):
            raise InputError("motion.covariance must be symmetric and positive semi-definite, with a positive diagonal")
        self._given, self._noise = given, parameters.motion.noise
        self._usual = self.covariance(self.period)
        self._usual_root = matrix_root(self._usual)

    def move(self, states: Tensor, dt: float) -> Tensor:
        """Move (..., size) states without noise."""
        if self._damping and dt > 0:
            lost = -math.expm1(-self._damping * dt)
            moved = constant_velocity(states, lost / self._damping)
            moved[..., 2:] *= 1 - lost
            return moved
        if self.is_linear or dt <= 0:
            return self._step(states, dt) if dt > 0 else states
        followed = min(dt, _MOST_STEPS * self.period)
        steps, moved = max(1, round(followed / self.period)), states.clone() if self._own else states
        for _ in range(steps):
            moved = self._step(moved, followed / steps)
        return torch.where(moved.abs() < 1e15, moved, states) if self._own else moved

    def velocity(self, states: Tensor) -> Tensor:
        if self.size == 4:
            return states[..., 2:]
        return (self.move(states, self.period) - states) / self.period

    def covariance(self, dt: float) -> Array:
        """(size, size) of the noise that `dt` seconds add."""
        if self._given.size:
            return self._given * (dt / self.period)
        if self._step is constant_velocity:
            position, both, velocity = self._velocity_noise(np.array(dt))
            per_axis = np.array([[position, both], [both, velocity]])
        else:
            per_axis = np.array([[dt]] if self.size == 2 else [[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]])
        return self._noise**2 * np.kron(per_axis, np.eye(2))

    def _velocity_noise(self, dts: Array) -> tuple[Array, Array, Array]:
        """What unit noise on a damped velocity adds along one axis: the position's variance, its covariance with the
        velocity, and the velocity's variance. This is an Ornstein-Uhlenbeck process, integrated exactly."""
        if not self._damping:
            return dts**3 / 3, dts**2 / 2, dts
        x = np.maximum(self._damping * dts, _UNDAMPED)
        once, twice = -np.expm1(-x) / x, -np.expm1(-2 * x) / (2 * x)
        return dts**3 * (1 - 2 * once + twice) / x**2, (dts * once) ** 2 / 2, dts * twice

    def root(self, dt: float) -> Array:
        """The symmetric root of `covariance`."""
        if self.size == 2 or self._given.size:
            return self._usual_root * math.sqrt(dt / self.period)
        return matrix_root(self.covariance(dt))

    def transitions(self, dts: Array, mobility: Array | float = 1.0) -> tuple[Array, Array]:
        """For K steps of their own lengths: (K, size, size) matrices F and roots L, so that x ← F x + L ξ.

        F is the identity for a model that is not linear. `mobility` is the share of the movement that takes place: at
        0 a target stays, with no velocity.
        """
        mobility = np.broadcast_to(mobility, dts.shape)
        matrices, roots = np.tile(np.eye(self.size), (len(dts), 1, 1)), np.zeros((len(dts), self.size, self.size))
        if self._step is constant_velocity:
            x = np.maximum(self._damping * dts, 1e-12)
            once = -np.expm1(-x) / x
            position, both, velocity = self._velocity_noise(dts)
            lead = np.sqrt(position) + 1e-30
            for axis in (0, 1):
                matrices[:, axis, axis + 2] = dts * once * np.sqrt(mobility)
                matrices[:, axis + 2, axis + 2] = np.exp(-x) * np.sqrt(mobility)
                roots[:, axis, axis], roots[:, axis + 2, axis] = lead, both / lead
                roots[:, axis + 2, axis + 2] = np.sqrt((velocity - (both / lead) ** 2).clip(0))
            roots *= self._noise
        if self._step is not constant_velocity or self._given.size:
            roots = self._usual_root * np.sqrt(dts / self.period)[:, None, None]
        return matrices, roots * np.sqrt(mobility)[:, None, None]

    def substeps(self, dt: float) -> int:
        """The steps of one period in which a model that is not linear is followed over `dt`."""
        return 0 if self.is_linear else min(math.ceil(dt / self.period - 1e-6), _MOST_STEPS)

    @property
    def speed(self) -> float:
        """The spread of each axis of a target's velocity when nothing is known of it; 0 where the state has none."""
        periods = min(1 / (2 * self._damping * self.period + 1e-30), _SPEED_PERIODS)
        return math.sqrt(self._usual[2, 2] * periods) if self.size == 4 else 0.0

    @property
    def wanders(self) -> bool:
        """Whether a target keeps no course for more than a few periods."""
        return self.size == 2 or self._damping * self.period > 1 / KEPT_COURSE

    def travel(self, dts: Array) -> Array:
        """How far a target usually gets along each axis in these times."""
        if self._step is constant_velocity and not self._given.size:
            coasting = -np.expm1(-self._damping * dts) / self._damping if self._damping else dts
            return np.sqrt(self._noise**2 * self._velocity_noise(dts)[0] + np.square(self.speed * coasting))
        matrices, roots = self.transitions(dts)
        return np.sqrt(np.square(roots[:, 0]).sum(axis=1) + np.square(self.speed * matrices[:, 0, 2:]).sum(axis=1))

    def horizon(self, distance: float) -> float:
        """The time after which the noise alone may have carried a target this far."""
        variances = self._usual.diagonal().tolist()
        periods = distance**2 / max(variances[:2])
        if self.size == 4:
            periods = min(periods, (3 * distance**2 / max(variances[2:]) / self.period**2) ** (1 / 3))
        return self.period * max(periods, 1.0)

    def _try_out(self, name: str, device: torch.device) -> None:
        if self.size not in (2, 4):
            raise InputError(f"motion.model: the size of {name} must be 2 or 4, not {self.size!r}")
        states = torch.ones(3, 5, self.size, dtype=torch.float64, device=device)
        try:
            moved = self._step(states, self.period)
        except Exception as error:  # The user's code can raise anything.
            raise InputError(f"motion.model: {name}(state, dt) fails ({type(error).__name__}: {error})") from error
        if not torch.is_tensor(moved) or (moved.shape, moved.dtype) != (states.shape, states.dtype):
            raise InputError(f"motion.model: {name}(state, dt) must return a tensor of the state's shape and type")
