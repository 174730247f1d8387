"""motion.* and targets.*"""

from dataclasses import dataclass

from kviff_ros.core import limits
from kviff_ros.parameters.declaration import declared


@dataclass(frozen=True)
class MotionSection:
    model: str = declared("random_walk", "random_walk, constant_velocity, hamiltonian, or your own as module:name.")
    noise: float = declared(
        0.5,
        "The spread that each axis gains in one second: of the velocity under constant_velocity, otherwise of the"
        " position.",
        1e-9,
        1e9,
        live=True,
    )
    damping: float = declared(0.0, "constant_velocity: the rate, per second, at which the velocity decays.", 0.0, 1e9)
    covariance: tuple[float, ...] = declared(
        (),
        "One target's process covariance over motion.period, row after row. It replaces motion.noise.",
        longest=1024,
        live=True,
    )
    period: float = declared(
        0.1, "The usual seconds between updates, and the step in which motion is integrated.", 1e-6, 1e6
    )


@dataclass(frozen=True)
class TargetsSection:
    count: int = declared(1, "The number of targets, or 0 to find it out.", 0, limits.TARGETS)
    max_count: int = declared(8, "The most targets to find when targets.count is 0.", 1, limits.TARGETS)
    initial_state: tuple[float, ...] = declared(
        (),
        "x, y or x, y, vx, vy, target after target, one motion.period before the first reading. Empty: search the"
        " area.",
    )
    initial_std: tuple[float, ...] = declared(
        (),
        "The spread of one target's initial state: one value, or one per component. Empty: the motion noise of "
        "one period.",
        1e-9,
        longest=32,
    )
    height: float = declared(0.0, "The z at which targets move.")
    strength: tuple[float, ...] = declared(
        (1.0,), "Multiples of signal.amplitude: one for all targets, or one each.", 1e-12, longest=limits.TARGETS
    )
    strength_std: float = declared(
        0.0,
        "How far the natural logarithm of a strength may be from the one given. Above 0, the filter estimates "
        "each target's strength.",
        0.0,
        10.0,
    )
    shading: float = declared(
        0.0,
        "How far the logarithm of a tag's strength varies from place to place, as a body or a pocket shades it.",
        0.0,
        10.0,
    )
    ellipse_factor: float = declared(
        1.0,
        "What the positions' covariances are multiplied by. kviff calibrate sets it so that they hold.",
        0.01,
        100.0,
    )
    mode: str = declared(
        "auto",
        "summed: anonymous signals that add up. tagged: each reading names its transmitter. "
        "auto is tagged for readings that have tags, except for a file that names only one.",
        choices=("auto", "summed", "tagged"),
    )
    tags: tuple[str, ...] = declared((), "The tags to follow; * and ? are wildcards. Empty: all.")
    timeout: float = declared(300.0, "Seconds of silence after which a tag is gone.", 1e-3, 1e9)
    shard: tuple[int, ...] = declared(
        (), "k, n: follow only the tags whose CRC-32 is k modulo n.", 0, 2**32 - 1, longest=2
    )
