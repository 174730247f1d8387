"""An MQTT broker's readings, the tracker, and with web:=true the live page."""

from launch import LaunchDescription
from launch.actions import DeclareLaunchArgument, LogInfo, OpaqueFunction

from kviff_ros.core.faults import Faults
from kviff_ros.nodes.running import launching
from kviff_ros.nodes.running.live import broker_values, write_node_files

# An argument, the parameter that it sets, and its description. One that is left empty sets nothing.
SETTINGS = (
    ("sensors", "sensors.file", "A CSV file with id,x,y[,z]; not needed with params_file"),
    ("preset", "mqtt.preset", "espresense, openmqttgateway or custom"),
    ("floor", "floor.map", "A floor plan, as a map_server YAML file"),
    ("record", "mqtt.record", "A CSV file to add the readings to"),
)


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
    return [
        *(LogInfo(msg=f"{kind}: {message}") for kind, message in faults.messages.items()),
        *(launching.node(name, [files[name]], namespace) for name in ("mqtt", "tracker")),
        *launching.web(context, [files["web"]], namespace),
    ]
