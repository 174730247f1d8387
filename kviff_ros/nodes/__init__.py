"""Thin ROS nodes, a folder each: the only place that imports rclpy. It imports all but cli."""
