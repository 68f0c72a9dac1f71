"""The one error that users see."""


class InputError(Exception):
    """Bad input. The message names the cause, and is printed without a traceback."""
