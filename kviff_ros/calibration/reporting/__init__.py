"""What a calibration tells its user: how the sensors fit, what accuracy to expect, and where."""
