"""The parameters of the nodes. They stand here because one file serves the node and `kviff track` alike."""

from kviff_ros.core import limits
from kviff_ros.parameters.declaration import Declaration as D

# fmt: off
NODE = (
    D("global_frame_id", str, "map", "The frame of the sensors' positions and of every output."),
    D("autostart", bool, True, "Configure and activate without waiting for a lifecycle manager."),
    D("max_delay", float, 1.0, "Seconds that a message may wait for the filter. Older ones are dropped if newer ones "
      "are waiting.", 1e-3, 1e6),
    D("topics.clouds", str, ("amplitudes",), "PointCloud2 topics with a point per sensor.", longest=limits.SENSORS),
    D("topics.float32_arrays", str, (), "Float32MultiArray topics that carry the whole layout in order.",
      longest=limits.SENSORS),
    D("topics.float64_arrays", str, (), "Float64MultiArray topics that carry the whole layout in order.",
      longest=limits.SENSORS),
    D("topics.float32", str, (), "A Float32 topic per sensor, in layout order. An empty name skips a sensor.",
      longest=limits.SENSORS),
    D("topics.float64", str, (), "A Float64 topic per sensor, in layout order. An empty name skips a sensor.",
      longest=limits.SENSORS),
)

_LOOP = D("loop", bool, False, "Start again at the end, instead of exiting. The tracker then resets.")

SIMULATOR = (
    D("scenario", str, "multi_target", "The scenario to publish."),
    D("seed", int, 0, "Which run: the one that kviff simulate writes for this seed.", 0, 2**32 - 1),
    D("steps", int, 0, "The number of frames; 0 takes the scenario's own.", 0, 1_000_000),
    D("rate", float, 10.0, "Frames a second. The stamps are the scenario's own, whatever the rate.", 1e-3, 1e4),
    D("wait_for_truth", bool, False, "Start only once truth and truth_markers each have a subscriber, so that they "
      "miss no frame."),
    _LOOP,
)

PLAYER = (
    D("recording", str, "", "A CSV file or a ROS 2 bag."),
    D("columns", str, "", "The columns of a file with no header, as for kviff track --columns."),
    D("speed", float, 1.0, "A multiple of the recorded speed.", 1e-3, 1e6),
    D("publish_clock", bool, False, "Publish the recording's time on /clock, for nodes with use_sim_time."),
    _LOOP,
)

VIEWER = (
    D("tracker", str, "kviff_tracker", "The name of the tracker node to draw."),
    D("title", str, "", "The picture's title."),
    D("unit", str, "m", "The unit of length, for the axes."),
    D("headless", bool, False, "Open no window, even if there is a display."),
    D("save", str, "", "A .png or .gif file to write on exit: the last frame, or the whole run. With no window, "
      "kviff.png unless given."),
)
# fmt: on
