"""A new installation's first images take plain torch, which is done before Numba has compiled."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import os
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from evinv._cache import cache_folder

# CPU seconds of plain torch after which a process is taken to have more work, and compiles.
_PATIENCE = 2.0

_left: float | None = None


def _mark() -> Path | None:
    """A file that exists once these kernels have been compiled into this cache."""
    kernels = Path(__file__).parents[1] / "kernels"
    changed = max((file.stat().st_mtime for file in kernels.glob("*.py")), default=0)
    identity = repr((str(kernels), changed, sys.version, os.environ.get("NUMBA_CACHE_DIR")))
    folder = cache_folder()
    return folder and folder / "compiled" / hashlib.sha256(identity.encode()).hexdigest()[:16]


def is_waiting() -> bool:
    """Whether plain torch still stands in for Numba's kernels."""
    global _left
    if _left is None:
        _left = 0.0 if (mark := _mark()) and os.access(mark, os.F_OK) else _PATIENCE
    return _left > 0


def stand_in(reference: Callable[..., Any], *arguments: Any) -> Any:
    """Run a definition, and count its time."""
    global _left
    start, before = time.thread_time(), _left or 0.0  # Definitions call other operators.
    result = reference(*arguments)
    _left = min(_left or 0.0, before - (time.thread_time() - start))
    return result


def end() -> None:
    """Take the kernels from now on: for long work, and for what must repeat to the byte."""
    global _left
    _left = 0.0


@functools.cache
def note_compiled() -> None:
    """Let later processes take the kernels at once."""
    if mark := _mark():
        with contextlib.suppress(OSError):
            mark.parent.mkdir(exist_ok=True)
            mark.touch()
