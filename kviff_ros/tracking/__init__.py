"""The Tracker, and the estimators behind its one protocol. It imports up to intake: no ROS and no files."""
