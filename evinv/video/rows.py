"""Batches that are put together from the rows of other batches, and taken apart again."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Collection, Sequence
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


def join(parts: Sequence[Rows], without: Collection[str] = ()) -> Rows:
    """One batch from several: of tensors, of events, or of dataclasses that hold them.

    The fields named in ``without`` are not worth a copy, and may be None in the result.
    """
    first: Any = parts[0]
    each: Sequence[Any] = parts
    if first is None or len(parts) == 1:
        return first
    if isinstance(first, Tensor):
        return torch.cat(list(each))  # type: ignore[return-value]
    if isinstance(first, Events):
        return _join_events(each)  # type: ignore[return-value]
    fields = {
        name: None if name in without else join([getattr(part, name) for part in each])
        for name in vars(first)
    }
    return type(first)(**fields)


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


def split(batch: Rows, counts: Sequence[int]) -> list[Rows]:
    """A batch as batches of these ``counts`` of packets, which are views of it."""
    whole: Any = batch
    if whole is None or len(counts) == 1:
        return [whole] * len(counts)
    if isinstance(whole, Tensor):
        each = whole.shape[0] // sum(counts)  # A packet may have a row for each colour.
        return list(whole.split_with_sizes([each * count for count in counts]))  # type: ignore[arg-type]
    fields = vars(whole)
    if isinstance(whole, Events):
        columns = {k: split(v, counts) for k, v in fields.items() if isinstance(v, Tensor)}
        edges = itertools.pairwise(itertools.accumulate(counts, initial=0))
        columns["cameras"] = [whole.cameras[first:stop] for first, stop in edges]  # type: ignore[misc]
        make: Any = whole.replace
    else:
        columns, make = {k: split(v, counts) for k, v in fields.items()}, type(whole)
    return [
        make(**dict(zip(columns, row, strict=True))) for row in zip(*columns.values(), strict=True)
    ]
