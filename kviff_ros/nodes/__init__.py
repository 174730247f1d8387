"""Message adapters and thin nodes: the only place that imports rclpy."""
