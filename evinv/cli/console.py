"""Messages and progress bars, on standard error."""

from __future__ import annotations

import contextlib
import logging
import os
import sys
from collections.abc import Iterator
from typing import Any

_LOG_SECONDS = 5.0


def is_leader() -> bool:
    """Under ``torchrun``, one process speaks for all."""
    return os.environ.get("RANK", "0") == "0"


def printable(text: str, stream: Any) -> str:
    """Text from a file or its name, such that it cannot steer a terminal or fail to encode."""
    shown = "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)
    encoding = getattr(stream, "encoding", None) or "utf-8"
    return shown.encode(encoding, "backslashreplace").decode(encoding)


def say(message: str) -> None:
    """One line, which leaves any bar intact."""
    line = printable(f"evinv: {message}", sys.stderr)
    if sys.stderr.isatty():
        from tqdm import tqdm

        tqdm.write(line, file=sys.stderr)
    else:
        sys.stderr.write(f"{line}\n")


class _Sayer(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(record.getMessage())


@contextlib.contextmanager
def reporting(quiet: bool) -> Iterator[None]:
    """Say what the library logs: the progress of compiling, and whose weights it fetches."""
    logger = logging.getLogger("evinv")
    handler = logging.NullHandler() if quiet or not is_leader() else _Sayer()
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)


class _Log:
    """Gives each drawing of a bar a line of its own."""

    def write(self, text: str) -> None:
        if text.strip():
            sys.stderr.write(f"{text.strip()}\n")


def bar(unit: str, total: int | None = None, description: str = "") -> Any:
    """A tqdm bar on a terminal, and a line now and then in a log."""
    from tqdm import tqdm

    logged = {"file": _Log(), "position": 0, "delay": _LOG_SECONDS, "mininterval": _LOG_SECONDS}
    return tqdm(
        total=total,
        desc=printable(description, sys.stderr),
        unit=f" {unit}",
        unit_scale=total is None,
        leave=False,
        disable=not is_leader(),
        **({} if sys.stderr.isatty() else logged),
    )
