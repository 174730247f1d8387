"""The tracker alone, for your own sensors."""

from launch import LaunchDescription
from launch.actions import DeclareLaunchArgument, OpaqueFunction

from kviff_ros.nodes.running import launching


def generate_launch_description():
    example = str(launching.shipped("multi_target.yaml"))
    return LaunchDescription(
        [
            DeclareLaunchArgument("params_file", default_value=example, description="As kviff calibrate writes it"),
            DeclareLaunchArgument("namespace", default_value="", description="Of the node and its topics"),
            DeclareLaunchArgument("use_sim_time", default_value="false", description="Take the time from /clock"),
            DeclareLaunchArgument("rviz", default_value="false", description="Show it in RViz, or else kviff_viewer"),
            launching.web_argument(),
            OpaqueFunction(function=nodes),
        ]
    )


def nodes(context):
    file = launching.existing_file(context, "params_file")
    namespace, sim_time = launching.text(context, "namespace"), launching.is_true(context, "use_sim_time")
    return [
        launching.node("tracker", [file, {"use_sim_time": sim_time}], namespace),
        *launching.display(context, file, namespace, sim_time),
        *launching.web(context, [file], namespace),
    ]
