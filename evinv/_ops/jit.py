"""How the kernels are compiled, and their scratch."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from evinv._cache import cached_jit


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first call. Kernels are serial, release the GIL, and cannot allocate."""
    options: dict[str, Any] = {
        "nogil": True,
        "fastmath": {"contract", "reassoc", "nsz"},
        "error_model": "numpy",
        "no_cfunc_wrapper": True,  # Unused, and slow to compile.
        "_nrt": False,  # Without reference counting they compile in half the time.
    }
    return cached_jit(function, **options)


def sample_by_sample(function: Callable[..., None]) -> Callable[..., None]:
    """Finish each sample before the next begins, so that many passes find it in the cache.

    Each array has a row for each sample, or one for all.
    """

    def run(*arguments: Any) -> None:
        for sample in range(len(arguments[0])):
            rows = slice(sample, sample + 1)
            function(*[v[rows] if type(v) is np.ndarray and len(v) > 1 else v for v in arguments])

    return run


def aligned(*shape: int) -> np.ndarray:
    """Float32 zeros that begin on a cache line, so that whole lanes do not straddle two."""
    count = math.prod(shape)
    memory = np.zeros(count + 15, np.float32)
    first = -memory.__array_interface__["data"][0] % 64 // 4
    return memory[first : first + count].reshape(shape)


def clear(array: np.ndarray) -> None:
    """Zero a contiguous array. Only as bytes does NumPy hand it to ``memset``."""
    array.view(np.uint8).fill(0)
