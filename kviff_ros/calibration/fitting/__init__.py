"""The signal law and the gain map, each judged on held-out readings."""
