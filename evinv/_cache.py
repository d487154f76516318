"""Where compiled code is kept: in the user's cache folder, and never inside the package.

Files that pip did not install outlive an uninstall, and their folder then shadows the next install.
Each entry is one file with a checksum, so there is no lock or mark that could go stale.
"""

from __future__ import annotations

import contextlib
import functools
import hashlib
import logging
import math
import os
import pickle
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

from evinv.errors import EvinvWarning

logger = logging.getLogger("evinv.kernels")
_REPORT_SECONDS = 5.0

_unwritable: set[Path] = set()
_compiled, _reported_at = 0, -math.inf


def cache_folder() -> Path:
    """evinv's own folder among the user's caches. It need not exist yet."""
    usual = {"win32": "~/AppData/Local", "darwin": "~/Library/Caches"}.get(sys.platform, "~/.cache")
    # Unlike Path's, this expansion does not raise where the user has no home.
    return Path(os.path.expanduser(os.environ.get("XDG_CACHE_HOME") or usual), "evinv")  # noqa: PTH111


def _entry(kind: str, key: str) -> Path:
    folder = (kind == "numba" and os.environ.get("NUMBA_CACHE_DIR")) or cache_folder()
    return Path(folder, kind, hashlib.sha256(key.encode()).hexdigest()[:32])


def remember(kind: str, key: str, content: bytes) -> None:
    """Keep bytes for later processes, or warn once that there is no place for them."""
    path = _entry(kind, key)
    try:
        if path.parts[0] == "~":
            raise FileNotFoundError("there is no home folder")
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(hashlib.sha256(content).digest() + content)
    except OSError as error:
        with contextlib.suppress(OSError):
            path.unlink()
        if (folder := path.parents[1]) not in _unwritable:
            _unwritable.add(folder)
            message = (
                f"the cache folder {folder} cannot be written ({error.strerror or error}), so each "
                "run compiles its kernels again; XDG_CACHE_HOME names another"
            )
            warnings.warn(message, EvinvWarning, stacklevel=2)


def recall(kind: str, key: str) -> bytes | None:
    """What :func:`remember` kept, unless the file is damaged or still being written."""
    with contextlib.suppress(OSError):
        stored = _entry(kind, key).read_bytes()
        return stored[32:] if hashlib.sha256(stored[32:]).digest() == stored[:32] else None
    return None


@functools.cache
def source_digest(folder: str = "") -> str:
    """Of one of evinv's folders, since a kernel takes in functions and constants of other files."""
    files = sorted(Path(__file__).parent.joinpath(folder).rglob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


def _report_compiling() -> None:
    global _compiled, _reported_at
    if time.monotonic() - _reported_at > _REPORT_SECONDS:
        _reported_at = time.monotonic()
        state = f"{_compiled} done" if _compiled else "`evinv doctor` does it ahead"
        # Only a warning is shown where logging has not been set up.
        logger.warning("compiling kernels, once for this installation (%s)", state)
    _compiled += 1


class _NumbaCache:
    """Takes the place of Numba's own, which fails on a full disk and misses changed imports."""

    cache_path = None

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        self._function, self._options = function, options

    def _key(self, signature: Any, codegen: Any) -> str:
        import numba

        function, code = self._function, self._function.__code__
        name = function.__module__, function.__qualname__, code.co_firstlineno
        digest = source_digest(function.__module__.removeprefix("evinv.").split(".")[0])
        versions = numba.__version__, sys.version, codegen.magic_tuple(), digest
        return repr((name, code.co_code, sorted(self._options), str(signature), versions))

    def load_overload(self, signature: Any, context: Any) -> Any:
        from numba.core.compiler import CompileResult

        context.refresh()
        if (kept := recall("numba", self._key(signature, context.codegen()))) is None:
            _report_compiling()
            return None
        return CompileResult._rebuild(context, *pickle.loads(kept))

    def save_overload(self, signature: Any, result: Any) -> None:
        from numba.core.serialize import dumps

        if not result.library.has_dynamic_globals:  # Those are addresses in this process.
            remember("numba", self._key(signature, result.codegen), dumps(result._reduce()))


def cached_jit(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """``numba.njit``, kept in ``NUMBA_CACHE_DIR`` or else in :func:`cache_folder`."""
    import numba

    if function.__closure__:
        raise TypeError(f"{function.__qualname__} is a closure, whose values the cache cannot tell")
    compiled = numba.njit(**options)(function)
    compiled._cache = _NumbaCache(function, options)
    return compiled
