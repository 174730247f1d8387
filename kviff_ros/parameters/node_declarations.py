"""The parameters of the simulator, the player and the viewer."""

from kviff_ros.parameters.declaration import Declaration as D

# fmt: off
_LOOP = D("loop", bool, False, "Start again at the end, instead of exiting. The stamps go on rising, and the "
          "tracker is reset.")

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
