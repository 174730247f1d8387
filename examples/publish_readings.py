"""Feed the tracker from a plain rclpy script, and print its answers.

    kviff_tracker &
    python examples/publish_readings.py

With its default parameters the tracker looks for one source whose signal is 10 / (distance + 0.1).
"""

import math
import random
import struct

import rclpy
from geometry_msgs.msg import PoseArray
from sensor_msgs.msg import PointCloud2, PointField

SENSORS = [(x, y) for x in (0.0, 3.0, 6.0) for y in (0.0, 3.0, 6.0)]
SOURCE = (2.0, 4.0)
FIELDS = [
    PointField(name=name, offset=4 * index, datatype=PointField.FLOAT32, count=1)
    for index, name in enumerate(("x", "y", "z", "intensity"))
]


def measure(node) -> PointCloud2:
    """A point per sensor. Replace the formula with your hardware."""
    points = [(x, y, 0.0, random.gauss(10 / (math.dist((x, y), SOURCE) + 0.1), 0.1)) for x, y in SENSORS]
    cloud = PointCloud2(height=1, width=len(points), fields=FIELDS, point_step=16, row_step=16 * len(points))
    cloud.header.stamp, cloud.header.frame_id = node.get_clock().now().to_msg(), "map"
    cloud.data = b"".join(struct.pack("<4f", *point) for point in points)
    return cloud


def main() -> None:
    rclpy.init()
    node, answers = rclpy.create_node("my_sensors"), []
    publisher = node.create_publisher(PointCloud2, "amplitudes", 10)
    node.create_timer(0.1, lambda: publisher.publish(measure(node)))
    node.create_subscription(PoseArray, "kviff_tracker/poses", answers.append, 10)
    while len(answers) < 20:
        rclpy.spin_once(node)
    for pose in answers[-1].poses:
        print(f"source at {pose.position.x:.2f} {pose.position.y:.2f}")
    node.destroy_node()
    rclpy.shutdown()


if __name__ == "__main__":
    main()
