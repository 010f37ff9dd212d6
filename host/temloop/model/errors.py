"""The two kinds of failure that reach a user as one message."""


class TemloopError(Exception):
    """Something failed through no fault of the input. The command line exits with 1."""


class InputError(TemloopError, ValueError):
    """A file, key or argument is wrong. The command line exits with 2."""
