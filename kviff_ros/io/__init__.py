"""Files, bags and messages, in and out, without ROS. It imports up to models."""
