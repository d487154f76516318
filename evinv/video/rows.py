"""Batches that are put together from the rows of other batches, and taken apart again."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from evinv.events import Events

Rows = TypeVar("Rows")


@dataclasses.dataclass(frozen=True)
class Placement:
    """Where a batch runs.

    Attributes:
        rows: The most windows or frames in one operation, unless there are more streams.
        canvas: The ``(H, W)`` on which sensors of different sizes share it.
        to_host: Return frames on the CPU.
        windows: The most windows whose motion is found together, if that is more than ``rows``.
    """

    device: torch.device
    rows: int
    canvas: tuple[int, int] | None = None
    to_host: bool = False
    windows: int = 1

    def windows_each(self, streams: int) -> int:
        """How many windows each of so many streams may add to a step."""
        return max(1, max(self.rows, self.windows) // streams)


def join(parts: Sequence[Rows]) -> Rows:
    """One batch from several: of tensors, of events, or of dataclasses that hold them."""
    first: Any = parts[0]
    each: Sequence[Any] = parts
    if first is None or len(parts) == 1:
        return first
    if isinstance(first, Tensor):
        return torch.cat(list(each))  # type: ignore[return-value]
    if isinstance(first, Events):
        return _join_events(each)  # type: ignore[return-value]
    fields = {name: join([getattr(part, name) for part in each]) for name in vars(first)}
    return dataclasses.replace(first, **fields)


def _join_events(batches: Sequence[Events]) -> Events:
    columns = {name: [getattr(batch, name) for batch in batches] for name in "txyp"}
    columns["valid"] = [batch.mask for batch in batches]
    if any(batch.weight is not None for batch in batches):
        columns["weight"] = [
            torch.ones_like(b.x) if b.weight is None else b.weight for b in batches
        ]
    padded = {
        name: pad_sequence([row for batch in column for row in batch], batch_first=True)
        for name, column in columns.items()
    }
    cameras = tuple(camera for batch in batches for camera in batch.cameras)
    return batches[0].replace(**padded, span=join([b.span for b in batches]), cameras=cameras)


def split(batch: Rows, count: int) -> list[Rows]:
    """A batch of ``count`` as batches of one, which are views of it."""
    whole: Any = batch
    if whole is None or count == 1:
        return [whole] * count
    if isinstance(whole, Tensor):
        return list(whole.chunk(count))  # type: ignore[arg-type]
    if isinstance(whole, Events):
        names = [name for name, value in vars(whole).items() if isinstance(value, Tensor)]
        return [
            whole.replace(**{k: getattr(whole, k)[row : row + 1] for k in names}, cameras=(camera,))  # type: ignore[misc]
            for row, camera in enumerate(whole.cameras)
        ]
    columns = {name: split(value, count) for name, value in vars(whole).items()}
    return [
        dataclasses.replace(whole, **{name: rows[row] for name, rows in columns.items()})
        for row in range(count)
    ]


def upload(tensor: Tensor, device: torch.device) -> Tensor:
    """A copy on the device, which the host does not wait for."""
    pinned = tensor.pin_memory() if device.type == "cuda" and tensor.numel() else tensor
    return pinned.to(device, non_blocking=True)


def download(tensors: Sequence[Tensor]) -> list[Tensor]:
    """Tensors of one dtype on the CPU, for the price of one wait."""
    if tensors[0].is_cpu:
        return list(tensors)
    flat = torch.cat([tensor.flatten() for tensor in tensors]).cpu()
    parts = flat.split([tensor.numel() for tensor in tensors])
    return [part.view(tensor.shape) for part, tensor in zip(parts, tensors, strict=True)]
