"""An MQTT broker's readings, the tracker, and with web:=true the live page."""

from launch import LaunchDescription
from launch.actions import DeclareLaunchArgument, LogInfo, OpaqueFunction, Shutdown
from launch_ros.actions import Node

from kviff_ros.core.faults import Faults
from kviff_ros.nodes.running import launching
from kviff_ros.nodes.running.live import broker_values, write_node_files

# An argument, the parameter that it sets, and its description. One that is left empty sets nothing.
SETTINGS = (
    ("sensors", "sensors.file", "A CSV file with id,x,y[,z]; not needed with params_file"),
    ("preset", "mqtt.preset", "espresense, openmqttgateway, chirpstack, thethingsstack or custom"),
    ("floor", "floor.map", "A floor plan, as a map_server YAML file"),
    ("record", "mqtt.record", "A CSV file to add the readings to"),
    ("state", "state_folder", "Where the tracks and what was learnt are kept; by default the user's state folder"),
)
REFUSED = 2  # The status of a node whose parameters are wrong. Starting it again would not help.


def generate_launch_description():
    return LaunchDescription(
        [
            DeclareLaunchArgument("mqtt", default_value="", description="The broker: [mqtts://][USER@]HOST[:PORT]"),
            DeclareLaunchArgument("params_file", default_value="", description="With none, the site is learnt"),
            *(DeclareLaunchArgument(name, default_value="", description=text) for name, _, text in SETTINGS),
            DeclareLaunchArgument("namespace", default_value="", description="Of the nodes and their topics"),
            launching.web_argument(),
            OpaqueFunction(function=nodes),
        ]
    )


def nodes(context):
    broker, namespace, faults = launching.text(context, "mqtt"), launching.text(context, "namespace"), Faults()
    changes = {parameter: value for name, parameter, _ in SETTINGS if (value := launching.text(context, name))}
    changes |= broker_values(broker) if broker else {}
    params = launching.existing_file(context, "params_file") if launching.text(context, "params_file") else None
    files = write_node_files(launching.scratch("live").parent, params, changes, faults, namespace=namespace)
    web = launching.is_true(context, "web")
    return [
        *(LogInfo(msg=f"{kind}: {message}") for kind, message in faults.messages.items()),
        *(respawning(name, file, namespace) for name, file in files.items() if name != "web" or web),
    ]


def respawning(name, file, namespace):
    return Node(
        package="kviff_ros",
        executable=f"kviff_{name}",
        namespace=namespace or None,
        parameters=[file],
        output="screen",
        sigterm_timeout="15",  # It may be saving its state.
        respawn=True,
        respawn_delay=2.0,
        on_exit=lambda event, context: [Shutdown()] if event.returncode == REFUSED and not context.is_shutdown else [],
    )
