"""The tracker's parameters as a tree of typed sections. One file of them serves the node and `kviff track` alike."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from kviff_ros.core import limits
from kviff_ros.core.readings import Array
from kviff_ros.parameters.declaration import declared

FORMAT_VERSION = 1

# Lists with at most a value for each sensor, each node of the map, or each floor.
_per_sensor = partial(declared, longest=limits.SENSORS)
_per_node = partial(declared, longest=limits.MAP_VALUES)
_per_floor = partial(declared, longest=limits.FLOORS)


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
    ids: tuple[str, ...] = _per_sensor((), "The layout inline: each sensor's id. Per-sensor lists follow this order.")
    x: tuple[float, ...] = _per_sensor((), "Each sensor's x. Empty where the readings carry positions.")
    y: tuple[float, ...] = _per_sensor((), "Each sensor's y.")
    z: tuple[float, ...] = _per_sensor((), "Each sensor's height. Empty: 0.")
    floor: tuple[str, ...] = _per_sensor((), "Each sensor's floor, on a site with several.")
    room: tuple[str, ...] = _per_sensor(
        (), "Each sensor's room. An empty name means the room of floor.rooms that it stands in."
    )
    scale: str = declared(
        "linear",
        "What a reading is: the amplitude, 10 log₁₀ of it, or a Poisson count with it as mean.",
        choices=("linear", "db", "counts"),
    )
    gain: tuple[float, ...] = _per_sensor((1.0,), "A linear factor: one for all sensors, or one each.", 1e-100, 1e100)
    background: tuple[float, ...] = _per_sensor(
        (0.0,), "The linear amplitude with no target: one for all sensors, or one each.", -1e100, 1e100
    )
    noise: tuple[float, ...] = _per_sensor(
        (0.1,),
        "A reading's standard deviation on its own scale: one for all sensors, or one each. Counts have Poisson "
        "noise instead.",
        1e-100,
        1e100,
        live=True,
    )
    tails: str = declared(
        "auto",
        "The noise law. adaptive learns the share of outliers; auto is adaptive for kviff and gaussian for the "
        "other methods. For tags both are Student's t with 10 degrees of freedom.",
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
    limit: tuple[float, ...] = _per_sensor(
        (),
        "The level below which a sensor logs nothing, on its own scale: one for all sensors, or one each. Empty: a "
        "tag's faintest reading in dB, and no limit on other scales.",
        -1e100,
        1e100,
    )
    reception: tuple[float, ...] = _per_sensor(
        (0.8,),
        "The share of its turns in which a sensor reports a tag that is well above its limit: one for all sensors, "
        "or one each.",
        0.0,
        1.0,
    )
    smoothing: tuple[float, ...] = _per_sensor(
        (0.0,),
        "The seconds over which a sensor averages before it reports: one for all sensors, or one each.",
        0.0,
        1e6,
    )
    relearn: bool = declared(True, "false keeps the calibration as it is. Sensors that change are still reported.")
    delay: tuple[float, ...] = _per_sensor(
        (0.0,), "Seconds by which a sensor's stamps in a recording are late: one for all sensors, or one each."
    )

    @property
    def names(self) -> tuple[str, ...]:
        """The ids, or the rows' numbers for a layout that has none."""
        return self.ids or tuple(map(str, range(len(self.x))))

    @property
    def places(self) -> Array:
        """(n, 2) x and y."""
        return np.column_stack([self.x, self.y])

    def rows(self) -> dict[str | int, int]:
        """The row of each name. A number is the id of that value, but a row first where not all ids are numbers."""
        by_name: dict[Any, int] = {name: row for row, name in enumerate(self.names)}
        by_number = {int(name): row for name, row in by_name.items() if name.isdecimal()}
        if len(by_number) < len(by_name):
            by_number |= {row: row for row in by_name.values()}
        return by_name | by_number


@dataclass(frozen=True)
class MapSection:
    origin: tuple[float, ...] = declared(
        (), "x, y of the residual map's first node. kviff calibrate writes the map.", longest=2
    )
    spacing: float = declared(1.0, "The distance between the map's nodes.", 1e-9)
    shape: tuple[int, ...] = declared(
        (), "The map's rows (along y) and columns (along x).", 2, limits.MAP_VALUES, longest=2
    )
    gain_db: tuple[float, ...] = _per_node(
        (),
        "What each sensor hears above the law from a target at each node, in dB: sensor after sensor, row after row. "
        "Empty: 0.",
        -200.0,
        200.0,
    )
    noise_factor: tuple[float, ...] = _per_node(
        (), "What sensors.noise is multiplied by for a target at each node, row after row. Empty: 1.", 1e-3, 1e3
    )
    visits: tuple[float, ...] = _per_node(
        (), "How readily targets go to each node, from 0 to 1, row after row. Empty: everywhere alike.", 1e-6, 1.0
    )


@dataclass(frozen=True)
class FloorSection:
    map: str = declared("", "A map_server YAML file, relative to the parameter file. Targets keep to its free space.")
    maps: tuple[str, ...] = _per_floor((), "NAME=FILE for each floor that has a plan, on a site with several.")
    pictures: tuple[str, ...] = _per_floor(
        (), "NAME=FILE, or FILE alone on a site of one floor: a YAML file that places a picture behind the live page."
    )
    topic: str = declared("", "A transient-local nav_msgs/OccupancyGrid topic to take the floor plan from instead.")
    rooms: str = declared("", "A GeoJSON file of named polygons, relative to the parameter file.")
    names: tuple[str, ...] = _per_floor(
        (), "The floors from the lowest up. Empty: those of sensors.floor and floor.maps."
    )
    loss_db: float = declared(15.0, "What a signal loses through each floor between a tag and a sensor.", 0.0, 200.0)
    room_loss_db: float = declared(
        0.0, "What a signal loses if the tag is not in the sensor's room. kviff calibrate fits it.", 0.0, 200.0
    )


@dataclass(frozen=True)
class SiteSection:
    origin: tuple[float, ...] = declared(
        (),
        "Latitude and longitude of x = y = 0. x and y are then metres east and north of it. "
        "Empty: taken from the sensors, if they are given in degrees.",
        -180.0,
        360.0,
        longest=2,
    )


@dataclass(frozen=True)
class TrackerSection:
    format_version: int = declared(
        FORMAT_VERSION, "The version of the parameter format that the file was written in.", 1, FORMAT_VERSION
    )
    area: tuple[float, ...] = declared(
        (),
        "x_min, y_min, x_max, y_max of where targets are looked for. Empty: the sensors' bounding box with a margin.",
        longest=4,
    )
    state_model: str = declared(
        "",
        "module:name of a whole state-space Model to filter instead of targets. Its channels are the sensors, in "
        "layout order.",
    )
    filter: FilterSection = FilterSection()
    motion: MotionSection = MotionSection()
    targets: TargetsSection = TargetsSection()
    signal: SignalSection = SignalSection()
    sensors: SensorsSection = SensorsSection()
    map: MapSection = MapSection()
    floor: FloorSection = FloorSection()
    site: SiteSection = SiteSection()


@dataclass(frozen=True)
class TopicsSection:
    clouds: tuple[str, ...] = _per_sensor(("amplitudes",), "PointCloud2 topics with a point per sensor.")
    float32_arrays: tuple[str, ...] = _per_sensor((), "Float32MultiArray topics that carry the whole layout in order.")
    float64_arrays: tuple[str, ...] = _per_sensor((), "Float64MultiArray topics that carry the whole layout in order.")
    float32: tuple[str, ...] = _per_sensor(
        (), "A Float32 topic per sensor, in layout order. An empty name skips a sensor."
    )
    float64: tuple[str, ...] = _per_sensor(
        (), "A Float64 topic per sensor, in layout order. An empty name skips a sensor."
    )
    initial_pose: str = declared(
        "initialpose", "The topic whose poses move the nearest target. AMCL reads the same one. Empty: none."
    )


@dataclass(frozen=True)
class NodeSection:
    """What only the node needs."""

    global_frame_id: str = declared("map", "The frame of the sensors' positions and of every output.")
    autostart: bool = declared(True, "Configure and activate without waiting for a lifecycle manager.")
    max_delay: float = declared(
        1.0,
        "Seconds that a message may wait for the filter. Older ones are dropped if newer ones are waiting.",
        1e-3,
        1e6,
    )
    publish_rate: float = declared(
        20.0, "The most messages a second with all live tags. Summed targets are published at each update.", 1e-2, 1e3
    )
    save_file: str = declared(
        "",
        "The parameter file that the service ~/save writes. Empty: kviff/NODE.yaml in $ROS_HOME, or else in ~/.ros.",
    )
    state_folder: str = declared(
        "", "Where the tracks and what was learnt are kept from one run to the next. Empty: nowhere."
    )
    topics: TopicsSection = TopicsSection()
