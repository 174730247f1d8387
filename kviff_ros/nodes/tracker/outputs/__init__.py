"""What the tracker node publishes. `live_tags` and `pace` need no ROS."""
