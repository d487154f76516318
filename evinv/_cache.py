"""Where compiled code is kept: in the user's cache folder, and never inside the package.

Files that pip did not install outlive an uninstall, and their folder then shadows the next install.
"""

from __future__ import annotations

import contextlib
import hashlib
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any


def cache_folder() -> Path | None:
    """evinv's own folder among the user's caches, or None if it cannot be written."""
    usual = {"win32": "~/AppData/Local", "darwin": "~/Library/Caches"}.get(sys.platform, "~/.cache")
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or usual).expanduser() / "evinv"
        folder.mkdir(parents=True, exist_ok=True)
    except (OSError, RuntimeError):  # The latter where the user has no home.
        return None
    return folder if os.access(folder, os.W_OK) else None


def _entry(kind: str, key: str) -> Path | None:
    folder = cache_folder()
    return folder and folder / kind / hashlib.sha256(key.encode()).hexdigest()[:32]


def remember(kind: str, key: str, content: bytes) -> None:
    """Keep bytes for later processes, if there is a place for them."""
    with contextlib.suppress(OSError):
        if path := _entry(kind, key):
            path.parent.mkdir(exist_ok=True)
            path.write_bytes(hashlib.sha256(content).digest() + content)


def recall(kind: str, key: str) -> bytes | None:
    """What :func:`remember` kept, unless the file is damaged or still being written."""
    with contextlib.suppress(OSError):
        if path := _entry(kind, key):
            stored = path.read_bytes()
            return stored[32:] if hashlib.sha256(stored[32:]).digest() == stored[:32] else None
    return None


def cached_jit(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """``numba.njit``, cached in ``NUMBA_CACHE_DIR`` or else in :func:`cache_folder`."""
    import numba

    config: Any = numba.config
    chosen = config.CACHE_DIR
    folder = chosen or cache_folder()
    if not folder:
        return numba.njit(**options)(function)
    # Numba settles on a folder as it wraps the function, so other libraries are not affected.
    config.CACHE_DIR = str(folder)
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # No folder is writable: compile in every process instead.
        return numba.njit(**options)(function)
    finally:
        config.CACHE_DIR = chosen
