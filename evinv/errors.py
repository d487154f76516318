"""The errors and warnings that evinv raises on purpose."""

__all__ = ["EvinvError", "EvinvWarning", "InputError"]


class EvinvError(Exception):
    """A failure that the user can mend. The command line prints it and exits with status 2."""


class InputError(EvinvError, ValueError):
    """A file, tensor or option that cannot be used as given."""


class EvinvWarning(UserWarning):
    """The result is finite, but the input does not support a good one."""
