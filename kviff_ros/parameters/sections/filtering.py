"""filter.*"""

from dataclasses import dataclass

from kviff_ros.core import limits
from kviff_ros.parameters.declaration import declared


@dataclass(frozen=True)
class PaperSection:
    step_size: float = declared(5e-5, "kviff_paper: the step ε.", 0.0, 1e6)
    steps: int = declared(200, "kviff_paper: the number of steps Ns.", 0, 100_000)
    bandwidth: float = declared(10.0, "kviff_paper: h in the kernel exp(−‖a − b‖² / h).", 1e-12)
    initialiser: str = declared(
        "enkf", "kviff_paper: the update that the flow starts from.", choices=("enkf", "pf", "none")
    )


@dataclass(frozen=True)
class FilterSection:
    method: str = declared("kviff", "The update.", choices=("kviff", "kviff_paper", "enkf", "pf"))
    particles: int = declared(500, "The size of the ensemble.", 2, limits.PARTICLES)
    seed: int = declared(0, "The same seed and input give the same output on one machine.", 0, 2**32 - 1)
    device: str = declared("auto", "auto, cpu, cuda or cuda:N. auto times both at the start, and takes the faster.")
    threads: int = declared(1, "CPU threads of the process's torch pool.", 1, 256)
    flow_steps: int = declared(8, "Steps of kviff's kernel flow; 0 turns the flow off.", 0, 1000)
    restarts: int = declared(
        8,
        "Further starts of kviff's update where the posterior is bent or has several modes. 0 saves a little "
        "time, at some cost in accuracy.",
        0,
        64,
    )
    learn_drift: bool = declared(True, "kviff learns a steady error of the motion model from its own corrections.")
    paper: PaperSection = PaperSection()
