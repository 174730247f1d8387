"""What ROS messages mean, for rclpy's and a bag's alike."""
