"""The one error that stands for a user's mistake."""


class InputError(ValueError):
    """Bad input. The message names the file, line or parameter, and is fit to show without a traceback."""
