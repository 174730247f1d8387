"""A recording played to the tracker, on the recording's own clock. Without a display, the launch ends with it."""

from launch import LaunchDescription
from launch.actions import DeclareLaunchArgument, OpaqueFunction

from kviff_ros.nodes.running import launching


def generate_launch_description():
    return LaunchDescription(
        [
            DeclareLaunchArgument("recording", description="A CSV file or a ROS 2 bag"),
            DeclareLaunchArgument("params_file", description="As kviff calibrate writes it"),
            DeclareLaunchArgument("speed", default_value="1", description="A multiple of the recorded speed"),
            DeclareLaunchArgument("rviz", default_value="true", description="Show it in RViz, or else kviff_viewer"),
            launching.web_argument(),
            OpaqueFunction(function=nodes),
        ]
    )


def nodes(context):
    file, recording = launching.existing_file(context, "params_file"), launching.existing_file(context, "recording")
    played = {"recording": str(recording), "speed": launching.text(context, "speed"), "publish_clock": True}
    display = launching.display(context, file, "", sim_time=True) + launching.web(context, [file])
    return [
        # The player sends clouds, whichever topics the recording came from.
        launching.node("tracker", [file, {"use_sim_time": True, "topics.clouds": ["amplitudes"]}]),
        launching.node("player", [file, played], last=not display),
        *display,
    ]
