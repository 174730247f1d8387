"""The Tracker, and the estimators behind its one protocol. It imports up to intake, and no ROS."""
