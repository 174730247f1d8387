"""What is known of each sensor: who and where it is, whether it is well, and how it has changed."""
