"""Fits the sensors, the motion and the area to a recording whose true positions are known."""
