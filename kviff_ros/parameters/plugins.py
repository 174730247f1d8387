"""Loading the user's own code. Only parameters given at the start lead here."""

import importlib
from functools import reduce
from typing import Any

from kviff_ros.core.errors import InputError


def load(parameter: str, reference: str) -> Any:
    """The object that `module:name` refers to."""
    module, _, name = reference.partition(":")
    if not module or not name:
        raise InputError(f"{parameter} must be module:name, not {reference!r:.80}")
    try:
        return reduce(getattr, name.split("."), importlib.import_module(module))
    except Exception as error:  # Importing runs the user's code, which can raise anything.
        raise InputError(f"{parameter}: cannot load {reference} ({type(error).__name__}: {error})") from error
