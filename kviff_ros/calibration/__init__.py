"""Fits the sensors, the motion and the area to a recording. It imports up to evaluation, and reads no file."""
