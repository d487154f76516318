"""Messages and progress bars, on standard error."""

from __future__ import annotations

import os
import sys
from typing import Any

# Short work shows no bar. In a log file, a bar is redrawn rarely.
_DELAY_SECONDS = 1.0
_LOG_INTERVAL_SECONDS = 10.0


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
    from tqdm import tqdm

    tqdm.write(printable(f"evinv: {message}", sys.stderr), file=sys.stderr)


def bar(unit: str, total: int | None = None, description: str = "") -> Any:
    from tqdm import tqdm

    is_terminal = sys.stderr.isatty()
    return tqdm(
        total=total,
        desc=printable(description, sys.stderr),
        unit=f" {unit}",
        unit_scale=total is None,
        leave=False,
        delay=_DELAY_SECONDS if is_terminal else _LOG_INTERVAL_SECONDS / 2,
        mininterval=0.1 if is_terminal else _LOG_INTERVAL_SECONDS,
        disable=not is_leader(),
    )
