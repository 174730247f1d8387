"""The tracker node's own parameters. One file serves the node and `kviff track` alike."""

from dataclasses import dataclass

from kviff_ros.core import limits
from kviff_ros.parameters.declaration import declared


@dataclass(frozen=True)
class TopicsSection:
    clouds: tuple[str, ...] = declared(
        ("amplitudes",), "PointCloud2 topics with a point per sensor.", longest=limits.SENSORS
    )
    float32_arrays: tuple[str, ...] = declared(
        (), "Float32MultiArray topics that carry the whole layout in order.", longest=limits.SENSORS
    )
    float64_arrays: tuple[str, ...] = declared(
        (), "Float64MultiArray topics that carry the whole layout in order.", longest=limits.SENSORS
    )
    float32: tuple[str, ...] = declared(
        (), "A Float32 topic per sensor, in layout order. An empty name skips a sensor.", longest=limits.SENSORS
    )
    float64: tuple[str, ...] = declared(
        (), "A Float64 topic per sensor, in layout order. An empty name skips a sensor.", longest=limits.SENSORS
    )
    initial_pose: str = declared(
        "initialpose", "The topic whose poses move the nearest target. AMCL reads the same one. Empty: none."
    )


@dataclass(frozen=True)
class NodeSection:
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
