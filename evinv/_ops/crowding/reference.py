"""How many events share each event's pixel, and how many lie around it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

from torch import Tensor

from evinv._ops.registry import like_first, operator
from evinv._tensors import pad_zeros


def _examples(
    draw: Callable[..., Tensor], batch: int, height: int, width: int
) -> Iterator[tuple[Any, ...]]:
    x, y, weight = draw(3, batch, height * width + 2)
    yield (x * 0.4 + 0.5) * width, (y * 0.4 + 0.5) * height, weight.round(), height, width


@operator(lambda x, *_: (like_first(x), like_first(x)), _examples, differentiable=False)
def crowding(
    x: Tensor, y: Tensor, weight: Tensor, height: int, width: int
) -> tuple[Tensor, Tensor]:
    """The events with weight on the pixel nearest to each, and on its eight neighbours together."""
    column, row = (
        (v + 0.5).nan_to_num().clamp(0, n - 1).long() for v, n in ((x, width), (y, height))
    )
    pixels = column.add(row, alpha=width)
    counts = x.new_zeros(len(x), height * width).scatter_add_(1, pixels, (weight != 0).to(x.dtype))
    padded = pad_zeros(counts.view(-1, height, width), 1, 1, 1, 1)
    rows = padded[:, :-2] + padded[:, 1:-1] + padded[:, 2:]
    block = (rows[..., :-2] + rows[..., 1:-1] + rows[..., 2:]).flatten(1)
    return counts.gather(1, pixels), (block - counts).gather(1, pixels)
