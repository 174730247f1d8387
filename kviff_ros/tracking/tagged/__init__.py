"""Targets that each have readings of their own, in one batch: tags, or a single target. docs/tags.md has the method.

The host keeps who is who (`roster`) and what each sensor has heard of each tag (`links`). `batch` takes an update's
numbers to the device, where `device` moves all ensembles at once.
"""
