"""What the tracker node listens to. `backlog` and `window_timeout` need no ROS."""
