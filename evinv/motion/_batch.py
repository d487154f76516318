"""Packet-by-packet decisions that never wait for a device."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

import torch
from torch import Tensor

from evinv._tensors import can_inspect, full_precision


def surely(condition: Tensor) -> bool:
    """Whether ``(B,)`` is known to hold throughout, so that work may be skipped.

    Only the CPU is asked. Elsewhere the work is done and :func:`select` discards it, with the
    same result.
    """
    return can_inspect(condition) and all(condition.tolist())


def select(keep: Tensor, kept: Tensor, other: Tensor) -> Tensor:
    """Choose between two batches by ``keep`` ``(B,)``."""
    return torch.where(keep.view(-1, *[1] * (kept.ndim - 1)), kept, other)


@contextlib.contextmanager
def without_gradients(like: Tensor) -> Iterator[None]:
    """No graph and no autocast. On the CPU, inference mode makes small operations cheaper."""
    with torch.inference_mode() if can_inspect(like) else torch.no_grad(), full_precision(like):
        yield
