"""Pictures, for the viewer and the commands. It imports up to calibration."""
