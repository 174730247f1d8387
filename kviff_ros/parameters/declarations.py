"""The parameters of the tracker itself."""

from kviff_ros.core import limits
from kviff_ros.parameters.declaration import Declaration as D

FORMAT_VERSION = 1
_SENSORS = limits.SENSORS

# fmt: off
TRACKER = (
    D("format_version", int, FORMAT_VERSION, "The version of the parameter format that the file was written in.",
      1, FORMAT_VERSION),
    D("area", float, (), "x_min, y_min, x_max, y_max of where targets are looked for. "
      "Empty: the sensors' bounding box with a margin.", longest=4),
    D("state_model", str, "", "module:name of a whole state-space Model to filter instead of targets. "
      "Its channels are the sensors, in layout order."),

    D("filter.method", str, "kviff", "The update.", choices=("kviff", "kviff_paper", "enkf", "pf")),
    D("filter.particles", int, 500, "The size of the ensemble.", 2, limits.PARTICLES),
    D("filter.seed", int, 0, "The same seed and input give the same output on one machine.", 0, 2**32 - 1),
    D("filter.device", str, "auto", "auto, cpu, cuda or cuda:N. auto takes a GPU if there is one."),
    D("filter.threads", int, 1, "CPU threads of the process's torch pool.", 1, 256),
    D("filter.flow_steps", int, 8, "Steps of kviff's kernel flow; 0 turns the flow off.", 0, 1000),
    D("filter.restarts", int, 8, "Further starts of kviff's update where the posterior is bent or has several modes. "
      "0 saves a little time, at some cost in accuracy.", 0, 64),
    D("filter.learn_drift", bool, True, "kviff learns a steady error of the motion model from its own corrections."),
    D("filter.paper.step_size", float, 5e-5, "kviff_paper: the step ε.", 0.0, 1e6),
    D("filter.paper.steps", int, 200, "kviff_paper: the number of steps Ns.", 0, 100_000),
    D("filter.paper.bandwidth", float, 10.0, "kviff_paper: h in the kernel exp(−‖a − b‖² / h).", 1e-12),
    D("filter.paper.initialiser", str, "enkf", "kviff_paper: the update that the flow starts from.",
      choices=("enkf", "pf", "none")),

    D("motion.model", str, "random_walk", "random_walk, constant_velocity, hamiltonian, or your own as module:name."),
    D("motion.noise", float, 0.5, "The spread that each axis gains in one second: of the velocity under "
      "constant_velocity, otherwise of the position.", 1e-9, 1e9, live=True),
    D("motion.damping", float, 0.0, "constant_velocity: the rate, per second, at which the velocity decays.", 0.0, 1e9),
    D("motion.covariance", float, (), "One target's process covariance over motion.period, row after row. "
      "It replaces motion.noise.", longest=1024, live=True),
    D("motion.period", float, 0.1, "The usual seconds between updates, and the step in which motion is integrated.",
      1e-6, 1e6),

    D("targets.count", int, 1, "The number of targets, or 0 to find it out.", 0, limits.TARGETS),
    D("targets.max_count", int, 8, "The most targets to find when targets.count is 0.", 1, limits.TARGETS),
    D("targets.initial_state", float, (), "x, y or x, y, vx, vy, target after target, one motion.period before the "
      "first reading. Empty: search the area."),
    D("targets.initial_std", float, (), "The spread of one target's initial state: one value, or one per component. "
      "Empty: the motion noise of one period.", 1e-9, longest=32),
    D("targets.height", float, 0.0, "The z at which targets move."),
    D("targets.strength", float, (1.0,), "Multiples of signal.amplitude: one for all targets, or one each.",
      1e-12, longest=limits.TARGETS),
    D("targets.strength_std", float, 0.0, "How far the natural logarithm of a strength may be from the one given. "
      "Above 0, the filter estimates each target's strength.", 0.0, 10.0),

    D("signal.amplitude", float, 10.0, "A in gain · Σ A / (r + offset)^exponent + background.", 1e-100, 1e100),
    D("signal.exponent", float, 1.0, "How fast the signal falls with distance.", 0.1, 10.0),
    D("signal.offset", float, 0.1, "Added to the distance; it bounds the reading of a target on top of a sensor.",
      1e-9, 1e9),

    D("sensors.file", str, "", "A sensors file, relative to the parameter file."),
    D("sensors.ids", str, (), "The layout inline: each sensor's id. Per-sensor lists follow this order.",
      longest=_SENSORS),
    D("sensors.x", float, (), "Each sensor's x. Empty where the readings carry positions.", longest=_SENSORS),
    D("sensors.y", float, (), "Each sensor's y.", longest=_SENSORS),
    D("sensors.z", float, (), "Each sensor's height. Empty: 0.", longest=_SENSORS),
    D("sensors.scale", str, "linear", "What a reading is: the amplitude, 10 log₁₀ of it, or a Poisson count with it "
      "as mean.", choices=("linear", "db", "counts")),
    D("sensors.gain", float, (1.0,), "A linear factor: one for all sensors, or one each.", 1e-100, 1e100,
      longest=_SENSORS),
    D("sensors.background", float, (0.0,), "The linear amplitude with no target: one for all sensors, or one each.",
      -1e100, 1e100, longest=_SENSORS),
    D("sensors.noise", float, (0.1,), "A reading's standard deviation on its own scale: one for all sensors, or one "
      "each. Counts have Poisson noise instead.", 1e-100, 1e100, longest=_SENSORS, live=True),
    D("sensors.tails", str, "auto", "The noise law. adaptive learns the share of outliers; auto is adaptive for "
      "kviff and gaussian for the other methods.", choices=("auto", "adaptive", "gaussian", "student_t"), live=True),
    D("sensors.dof", float, 4.0, "Degrees of freedom of student_t.", 0.5, 1000.0, live=True),
    D("sensors.window", float, 0.05, "Readings within this many seconds form one update. A whole frame is used at "
      "once.", 0.0, 1e6),
    D("sensors.timeout", float, 5.0, "Seconds without a reading after which a sensor counts as silent.", 1e-3, 1e9),
    D("sensors.accept_new", bool, False, "Use a sensor whose id is not in the layout, if its readings carry a "
      "position. It gets the median gain, background and noise."),

    D("map.origin", float, (), "x, y of the residual map's first node. kviff calibrate writes the map.", longest=2),
    D("map.spacing", float, 1.0, "The distance between the map's nodes.", 1e-9),
    D("map.shape", int, (), "The map's rows (along y) and columns (along x).", 2, limits.MAP_VALUES, longest=2),
    D("map.gain_db", float, (), "What each sensor hears above the law from a target at each node, in dB: sensor "
      "after sensor, row after row.", -200.0, 200.0, longest=limits.MAP_VALUES),
    D("map.noise_factor", float, (), "What sensors.noise is multiplied by for a target at each node, row after row. "
      "Empty: 1.", 1e-3, 1e3, longest=limits.MAP_VALUES),
)
# fmt: on
