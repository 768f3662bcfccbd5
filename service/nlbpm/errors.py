"""The errors that users are meant to read."""

FAILED = 1  # the exit code of a failure that another try may not meet


class InputError(ValueError):
    """Something that the user supplied is wrong. The message names the cause and, where it can, the remedy."""


class TemporaryError(InputError):
    """What was supplied may be right, and only not usable yet, so a supervisor should try again."""
