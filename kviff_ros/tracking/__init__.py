"""Targets and sensors: readings in, estimates out. Free of ROS and of files."""
