"""A tracker per zone, each in its own namespace: /hall/amplitudes in, /hall/kviff_tracker/poses out, and so on.

ros2 launch examples/zones.launch.py
"""

from pathlib import Path

from launch import LaunchDescription
from launch_ros.actions import Node

ZONES = ("hall", "workshop")


def generate_launch_description():
    file = Path(__file__).resolve().with_name("zones.yaml")
    return LaunchDescription(
        [Node(package="kviff_ros", executable="kviff_tracker", namespace=zone, parameters=[file]) for zone in ZONES]
    )
