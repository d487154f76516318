"""A new installation's first work takes plain torch, which is done before Numba has compiled.

Images need few kernels, and a process compiles them itself once it has had enough work. Motion and
video need nearly all, so a second process compiles those meanwhile.
"""

from __future__ import annotations

import contextlib
import functools
import hashlib
import os
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch

from evinv import kernels
from evinv._cache import cache_folder
from evinv._tensors import keep_freed_memory, threads

# CPU seconds of plain torch after which a process compiles, or waits for the one that does, which
# may have no other core to run on.
_PATIENCE, _PATIENCE_BESIDE = 2.0, 30.0
_STALE = 180.0  # Seconds after which a process that began to compile is taken to have died.
_COMPILE = "from evinv.ops import _first_run; _first_run.compile_all()"

_left: float | None = None
_is_settled = False  # Whether long work has begun, or the kernels were asked for.
_watcher: threading.Thread | None = None  # It ends when the other process does.


@functools.cache
def _identity() -> str:
    folder = Path(__file__).parents[1] / "kernels"
    changed = max((file.stat().st_mtime for file in folder.glob("*.py")), default=0)
    return repr((str(folder), changed, sys.version))


def _mark(state: str) -> Path | None:
    """A file that exists once ``some`` or ``all`` kernels are in this cache, or are ``begun``."""
    identity = repr((_identity(), os.environ.get("NUMBA_CACHE_DIR"))).encode()
    name, folder = hashlib.sha256(identity).hexdigest()[:16], cache_folder()
    return folder and folder / "compiled" / f"{name}.{state}"


def _age(state: str) -> float | None:
    with contextlib.suppress(OSError):
        return time.time() - mark.stat().st_mtime if (mark := _mark(state)) else None
    return None


def _note(state: str) -> bool:
    with contextlib.suppress(OSError):
        if mark := _mark(state):
            mark.parent.mkdir(exist_ok=True)
            mark.touch()
            return True
    return False


def is_waiting() -> bool:
    """Whether plain torch still stands in for Numba's kernels."""
    global _left
    if _left is None:
        _left = _PATIENCE if _age("some") is None and not kernels.insisted() else 0.0
    return _left > 0


def is_standing_in() -> bool:
    """Whether a definition runs for want of its kernel, and not by choice."""
    return bool(_left and _left > 0) and kernels.by_device()


def stand_in(reference: Callable[..., Any], *arguments: Any) -> Any:
    """Run a definition, and count its time."""
    global _left
    start, before = time.thread_time(), _left or 0.0  # Definitions call other operators.
    result = reference(*arguments)
    _left = min(_left or 0.0, before - (time.thread_time() - start))
    if _left <= 0:
        await_kernels()
    return result


def end() -> None:
    """Take the kernels from now on, for what must repeat to the byte."""
    global _left, _is_settled
    _left, _is_settled = 0.0, True


def begin_long_work() -> None:
    """Have another process compile all kernels, if they are missing. Call it for the CPU only."""
    global _left, _watcher
    if _is_settled or not kernels.by_device():
        return
    end()
    if kernels.insisted() or _age("all") is not None:
        return
    is_begun = _is_being_compiled()
    if is_begun or _note("begun"):  # Without a cache, no other process can help.
        _left = _PATIENCE_BESIDE
        keep_freed_memory()
        _watcher = threading.Thread(target=_watch if is_begun else _compile_aside, daemon=True)
        _watcher.start()


def leaving_a_core() -> contextlib.AbstractContextManager[object]:
    """A context for work beside the process that compiles, which would hold up one thread."""
    if _watcher is not None and _watcher.is_alive() and (count := torch.get_num_threads()) > 1:
        return threads(count - 1)
    return contextlib.nullcontext()


def await_kernels() -> None:
    """Wait for the process that compiles, if there is one. So only a first video lacks kernels."""
    global _watcher
    if _watcher is not None:
        _watcher.join(_STALE)
        _watcher = None
        end()


def _is_being_compiled() -> bool:
    return _age("all") is None and (age := _age("begun")) is not None and abs(age) < _STALE


def _watch() -> None:
    while _is_being_compiled():
        time.sleep(0.5)
    end()


def _compile_aside() -> None:
    """The process outlives a short run, so that the next finds its work."""
    paths = os.pathsep.join(str(Path(path).resolve()) for path in sys.path)
    with contextlib.suppress(OSError, TypeError):  # An embedded Python may have no executable.
        if not getattr(sys, "frozen", False):
            subprocess.run(
                [sys.executable, "-P", "-c", _COMPILE],
                env=os.environ | {"PYTHONPATH": paths, "OMP_NUM_THREADS": "1"},
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                check=False,
            )
    _note("all")  # If that failed, it would fail again. Each process compiles what it needs.
    end()


def compile_all() -> None:
    """Fill the cache, at a priority that leaves the cores to other work."""
    from evinv.ops import _trust, operators

    if hasattr(os, "nice"):
        os.nice(5)
    for operator in operators():
        for arguments in _trust.examples(operator) if operator.compiles_slowly else ():
            operator.run("numba", *arguments)


@functools.cache
def note_compiled(is_complete: bool = False) -> None:
    """Let later processes take the kernels at once: those for images, or all."""
    _note("all" if is_complete else "some")
