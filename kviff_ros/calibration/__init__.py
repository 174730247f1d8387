"""From a recording to a tracker's parameters, with a true walk, with stops, or with no truth at all.

`procedure.calibrate` runs the parts in order: data/ tables the readings, locating/ supplies positions where no truth
does, fitting/ fits the sensors, tuning/ the motion, and reporting/ says what to expect. `online` does it for a node.
"""
