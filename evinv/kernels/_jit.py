"""How the kernels are compiled, and how tensors reach them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from torch import Tensor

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


def array(tensor: Tensor) -> np.ndarray:
    """A contiguous view where possible, so that each kernel is compiled for one layout only."""
    return (tensor.detach() if tensor.requires_grad else tensor).contiguous().numpy()
