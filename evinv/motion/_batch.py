"""Small helpers for working packet by packet within a batch."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

import torch
from torch import Tensor

from evinv._tensors import can_inspect, full_precision
from evinv.errors import InputError
from evinv.events import Events


def repeat(batch: Tensor, times: int) -> Tensor:
    """Each packet's entry ``times`` times in a row."""
    return batch.unsqueeze(1).expand(-1, times, *batch.shape[1:]).flatten(0, 1)


def as_batch(events: Events) -> Events:
    if not isinstance(events, Events):
        raise InputError(f"events must be evinv.Events, not {type(events).__name__}")
    return events.batched()


def select(keep: Tensor, kept: Tensor, other: Tensor) -> Tensor:
    """Choose between two batches by ``keep`` ``(B,)``."""
    return torch.where(keep.view(-1, *[1] * (kept.ndim - 1)), kept, other)


@contextlib.contextmanager
def without_gradients(like: Tensor) -> Iterator[None]:
    """No graph and no autocast. On the CPU, inference mode makes small operations cheaper."""
    with torch.inference_mode() if can_inspect(like) else torch.no_grad(), full_precision(like):
        yield
