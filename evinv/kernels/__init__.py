"""Fused CPU kernels, compiled by Numba on first use and cached on disk.

Each has a plain torch twin, which is the tested reference and serves every other device, dtype
and tracing mode. ``EVINV_KERNELS=0`` in the environment turns the kernels off.
"""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator
from contextvars import ContextVar

import torch
from torch import Tensor

from evinv._tensors import can_inspect

__all__ = ["disabled"]

_enabled = ContextVar("evinv_kernels", default=os.environ.get("EVINV_KERNELS") != "0")


@contextlib.contextmanager
def disabled() -> Iterator[None]:
    """Run plain torch only, within this context."""
    token = _enabled.set(False)
    try:
        yield
    finally:
        _enabled.reset(token)


def applies(*tensors: Tensor) -> bool:
    """Whether a fused kernel may stand in for torch on these tensors."""
    return (
        all(can_inspect(tensor) and tensor.dtype == torch.float32 for tensor in tensors)
        and _enabled.get()
        and not torch.jit.is_tracing()
        and not torch._C._are_functorch_transforms_active()
    )
