"""Tags spread over several trackers. Each hears every reading on /amplitudes, and follows its own share of the tags.

    kviff simulate tags --seed 0 --out site
    ros2 launch examples/shards.launch.py params_file:=site/params.yaml shards:=2
    kviff_simulator --ros-args -p scenario:=tags -p rate:=1

They publish /kviff_tracker_0/targets, /kviff_tracker_1/targets and so on.
"""

from launch import LaunchDescription
from launch.actions import DeclareLaunchArgument, OpaqueFunction

from kviff_ros.nodes.running import launching


def generate_launch_description():
    return LaunchDescription(
        [
            DeclareLaunchArgument("params_file", description="As kviff calibrate writes it"),
            DeclareLaunchArgument("shards", default_value="2", description="The number of trackers"),
            launching.web_argument(),
            OpaqueFunction(function=nodes),
        ]
    )


def nodes(context):
    file, count = launching.existing_file(context, "params_file"), int(launching.text(context, "shards"))
    names = [f"kviff_tracker_{k}" for k in range(count)]
    trackers = [
        launching.node("tracker", [file, {"targets.shard": [k, count]}], called=name) for k, name in enumerate(names)
    ]
    return trackers + launching.web(context, [file, {"tracker": names}])
