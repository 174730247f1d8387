"""What a program can rely on, as plain data. A release's own is stored beside its files in release/."""

import contextlib
import inspect
import io
import re

import kviff_ros
from kviff_ros.cli.main import main

COMMANDS = ("demo", "simulate", "calibrate", "track", "compare")
CALLABLES = (
    *("Filter", "Filter.step", "Filter.predict", "Filter.update", "Model", "Parameters", "Parameters.updated"),
    *("Readings", "Estimate.particles", "load_parameters", "Tracker", "Tracker.feed", "Tracker.flush"),
    *("Tracker.reset", "Tracker.move_target", "Tracker.retune", "Tracker.status"),
)


def arguments(name):
    """Each argument's name, kind and default."""
    owner, _, member = name.partition(".")
    function = getattr(getattr(kviff_ros, owner), member) if member else getattr(kviff_ros, owner)
    listed = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, "required" if p.default is p.empty else repr(p.default)] for p in listed]


def flags(command):
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
        main([command, "--help"])
    return sorted(set(re.findall(r"^  (--[a-z-]+)", text.getvalue(), re.M)))


def parameters(declarations):
    """Each one's default, range and choices, and whether it can change while running."""
    return {
        d.name: [list(d.default) if d.is_list else d.default, d.low, d.high, list(d.choices), d.live]
        for d in declarations
    }
