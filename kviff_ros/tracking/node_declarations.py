"""The parameters of the node. They stand here because one file serves the node and `kviff track` alike."""

from kviff_ros.tracking.declaration import Declaration as D

# fmt: off
NODE = (
    D("global_frame_id", str, "map", "The frame of the sensors' positions and of every output."),
    D("autostart", bool, True, "Configure and activate without waiting for a lifecycle manager."),
    D("topics.clouds", str, ("amplitudes",), "PointCloud2 topics with a point per sensor."),
    D("topics.float32_arrays", str, (), "Float32MultiArray topics that carry the whole layout in order."),
    D("topics.float64_arrays", str, (), "Float64MultiArray topics that carry the whole layout in order."),
    D("topics.float32", str, (), "A Float32 topic per sensor, in layout order."),
    D("topics.float64", str, (), "A Float64 topic per sensor, in layout order."),
)
# fmt: on
