"""What an experiment consists of."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from kviff_ros.core.readings import Array, Readings
from kviff_ros.core.truth import Truth
from kviff_ros.parameters.parameters import Parameters


@dataclass(frozen=True, eq=False)
class Run:
    """One simulated run of T frames.

    Attributes:
        parameters: All that a filter is told, with the sensor layout inline.
        readings: T whole frames with ids and positions, `motion.period` apart and starting at that time.
        states: (T, d) true states, target after target; NaN while a target is absent.
        truth: The targets' true paths. A scenario without targets has one: the state's first two dimensions.
    """

    parameters: Parameters
    readings: list[Readings]
    states: Array
    truth: Truth


@dataclass(frozen=True)
class Scenario:
    """A named experiment.

    Attributes:
        draw: Makes a run of some frames from a random stream.
        steps: The frames in a run, as published.
        runs: The runs that `kviff compare` makes unless told otherwise.
        score: The headline error: "l2", "omat" or "gospa".
        average: How the runs' errors are combined: "median" or "mean".
        view: x_min, y_min, x_max, y_max of a picture that holds a typical run.
        unit: The unit of length, if there is one.
        baselines: The comparison's columns that only some scenarios have.
    """

    name: str
    summary: str
    draw: Callable[[np.random.Generator, int], Run]
    steps: int
    view: tuple[float, float, float, float]
    runs: int = 10
    score: str = "l2"
    average: str = "median"
    unit: str = ""
    baselines: tuple[str, ...] = ()

    def simulate(self, seed: int, steps: int | None = None) -> Run:
        """The run of a seed. It comes from NumPy's generator, and so shares nothing with a filter's torch stream."""
        return self.draw(np.random.default_rng(seed), steps or self.steps)
