"""Which kernels run the hot operations: Numba's on the CPU, Triton's on CUDA, or none.

``EVINV_KERNELS`` in the environment chooses. Unset or ``numba``, each device takes its own. ``0``
turns them off, and ``triton`` selects Triton's on any device, so that its interpreter can run them.
"""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator
from contextlib import AbstractContextManager
from contextvars import ContextVar

from torch import Tensor

__all__ = ["disabled"]

_choice = ContextVar("evinv_kernels", default=str(os.environ.get("EVINV_KERNELS", "")))


@contextlib.contextmanager
def choose(choice: str) -> Iterator[None]:
    """Act as if ``EVINV_KERNELS`` had this value, within this context."""
    token = _choice.set(choice)
    try:
        yield
    finally:
        _choice.reset(token)


def disabled() -> AbstractContextManager[None]:
    """Run plain torch only, within this context."""
    return choose("0")


def enabled() -> bool:
    return _choice.get() != "0"


def family(like: Tensor) -> str | None:
    """Whose kernels serve a tensor's device: ``numba``, ``triton`` or nobody's."""
    choice = _choice.get()
    if choice == "0" or like.is_meta:
        return None
    if choice == "triton" or like.is_cuda:
        return "triton"
    return "numba" if like.is_cpu else None
