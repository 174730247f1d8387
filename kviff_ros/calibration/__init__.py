"""From a recording to a tracker's parameters, with a true walk, with stops, with rooms, or with no truth at all.

`procedure.calibrate` runs the parts in order: data/ tables the readings and sums them up by visit, fitting/ fits the
tracker's own likelihood to those, and reporting/ says what to expect. `online` does it for a node.
"""
