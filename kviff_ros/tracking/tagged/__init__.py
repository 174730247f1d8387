"""Targets that each have readings of their own, in one batch: tags, or a single target. docs/method.md has the method.

The host keeps who is who (`track_table`) and what each sensor has heard of each tag (`links`, `rest`). `builder` turns
a scan into a `batch`, and on the device `update` moves all `ensembles` at once, over the `terrain`.
"""
