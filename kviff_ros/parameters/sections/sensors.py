"""signal.* and sensors.*"""

from dataclasses import dataclass

from kviff_ros.core import limits
from kviff_ros.parameters.declaration import declared


@dataclass(frozen=True)
class SignalSection:
    amplitude: float = declared(10.0, "A in gain · Σ A / (r + offset)^exponent + background.", 1e-100, 1e100)
    exponent: float = declared(1.0, "How fast the signal falls with distance.", 0.1, 10.0)
    offset: float = declared(
        0.1, "Added to the distance; it bounds the reading of a target on top of a sensor.", 1e-9, 1e9
    )


@dataclass(frozen=True)
class SensorsSection:
    file: str = declared("", "A sensors file, relative to the parameter file.")
    ids: tuple[str, ...] = declared(
        (), "The layout inline: each sensor's id. Per-sensor lists follow this order.", longest=limits.SENSORS
    )
    x: tuple[float, ...] = declared(
        (), "Each sensor's x. Empty where the readings carry positions.", longest=limits.SENSORS
    )
    y: tuple[float, ...] = declared((), "Each sensor's y.", longest=limits.SENSORS)
    z: tuple[float, ...] = declared((), "Each sensor's height. Empty: 0.", longest=limits.SENSORS)
    floor: tuple[str, ...] = declared((), "Each sensor's floor, on a site with several.", longest=limits.SENSORS)
    room: tuple[str, ...] = declared(
        (), "Each sensor's room. An empty name means the room of floor.rooms that it stands in.", longest=limits.SENSORS
    )
    scale: str = declared(
        "linear",
        "What a reading is: the amplitude, 10 log₁₀ of it, or a Poisson count with it as mean.",
        choices=("linear", "db", "counts"),
    )
    gain: tuple[float, ...] = declared(
        (1.0,), "A linear factor: one for all sensors, or one each.", 1e-100, 1e100, longest=limits.SENSORS
    )
    background: tuple[float, ...] = declared(
        (0.0,),
        "The linear amplitude with no target: one for all sensors, or one each.",
        -1e100,
        1e100,
        longest=limits.SENSORS,
    )
    noise: tuple[float, ...] = declared(
        (0.1,),
        "A reading's standard deviation on its own scale: one for all sensors, or one each. Counts have Poisson "
        "noise instead.",
        1e-100,
        1e100,
        longest=limits.SENSORS,
        live=True,
    )
    tails: str = declared(
        "auto",
        "The noise law. adaptive learns the share of outliers; auto is adaptive for kviff and gaussian for the "
        "other methods.",
        choices=("auto", "adaptive", "gaussian", "student_t"),
        live=True,
    )
    dof: float = declared(4.0, "Degrees of freedom of student_t.", 0.5, 1000.0, live=True)
    window: float = declared(
        0.05, "Readings within this many seconds form one update. A whole scan is used at once.", 0.0, 1e6
    )
    timeout: float = declared(5.0, "Seconds without a reading after which a sensor counts as silent.", 1e-3, 1e9)
    accept_new: bool = declared(
        False,
        "Use a sensor whose id is not in the layout, if its readings carry a position. It gets the median gain, "
        "background and noise.",
    )
    fading: tuple[float, ...] = declared(
        (),
        "The share of the noise's variance that belongs to the place, and so repeats while a target stays there, "
        "and the distance over which that part changes. Empty: a usual indoor value for tags in dB, otherwise none.",
        0.0,
        1e9,
        longest=2,
    )
    independence: float = declared(
        1.0,
        "The share of a tag's evidence that counts. It is below 1 where sensors share their errors.",
        1e-3,
        1.0,
        live=True,
    )
    limit: tuple[float, ...] = declared(
        (),
        "The level below which a sensor logs nothing, on its own scale: one for all sensors, or one each. Empty: a "
        "tag's faintest reading in dB, and no limit on other scales.",
        -1e100,
        1e100,
        longest=limits.SENSORS,
    )
    reception: tuple[float, ...] = declared(
        (0.8,),
        "The share of its turns in which a sensor reports a tag that is well above its limit: one for all sensors, "
        "or one each.",
        0.0,
        1.0,
        longest=limits.SENSORS,
    )
    smoothing: tuple[float, ...] = declared(
        (0.0,),
        "The seconds over which a sensor averages before it reports: one for all sensors, or one each.",
        0.0,
        1e6,
        longest=limits.SENSORS,
    )
    relearn: bool = declared(True, "false keeps the calibration as it is. Sensors that change are still reported.")
    delay: tuple[float, ...] = declared(
        (0.0,),
        "Seconds by which a sensor's stamps in a recording are late: one for all sensors, or one each.",
        longest=limits.SENSORS,
    )
