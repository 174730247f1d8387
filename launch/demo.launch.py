"""A simulated scenario, the tracker and RViz. The run repeats until Ctrl-C."""

from launch import LaunchDescription
from launch.actions import DeclareLaunchArgument, OpaqueFunction

from kviff_ros.nodes.running import launching
from kviff_ros.nodes.sources.scenario_file import SCENARIO, rate_of, write_scenario_file
from kviff_ros.parameters.parameters import DECLARATIONS


def generate_launch_description():
    methods = list(DECLARATIONS["filter.method"].choices)
    return LaunchDescription(
        [
            DeclareLaunchArgument("scenario", default_value=SCENARIO.default, choices=list(SCENARIO.choices)),
            DeclareLaunchArgument("method", default_value="kviff", choices=methods),
            DeclareLaunchArgument("device", default_value="auto", description="auto, cpu, cuda or cuda:N"),
            DeclareLaunchArgument("seed", default_value="0", description="Which run of the scenario"),
            DeclareLaunchArgument("rviz", default_value="true", description="Show it in RViz, or else kviff_viewer"),
            launching.web_argument(),
            OpaqueFunction(function=nodes),
        ]
    )


def nodes(context):
    name, seed, method, device = (launching.text(context, key) for key in ("scenario", "seed", "method", "device"))
    file = launching.scratch("params.yaml")
    scenario, run = write_scenario_file(file, name, seed, {"filter.method": method, "filter.device": device})
    return [
        launching.node("tracker", [file]),
        launching.node("simulator", [{"scenario": name, "seed": int(float(seed)), "rate": rate_of(run), "loop": True}]),
        *launching.display(context, file, view=scenario.view, title=name, unit=scenario.unit),
        *launching.web(context, [file, {"web.title": name}]),
    ]
