"""The errors and warnings that evinv raises on purpose."""

import warnings
from collections.abc import Sequence

__all__ = ["EvinvError", "EvinvWarning", "InputError"]


class EvinvError(Exception):
    """A failure that the user can mend. The command line prints it and exits with status 2."""


class InputError(EvinvError, ValueError):
    """A file, tensor or option that cannot be used as given."""


class EvinvWarning(UserWarning):
    """The result is finite, but the input does not support a good one."""


def warn_unused(options: Sequence[str], reason: str) -> None:
    """Name options that were given, and cannot act. A program that ran before must not stop."""
    if options:
        verb = "has" if len(options) == 1 else "have"
        warnings.warn(f"{', '.join(options)} {verb} no effect: {reason}", EvinvWarning, 3)
