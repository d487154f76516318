"""Reading a field where a displacement came from."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from evinv._ops.registry import like_first, operator
from evinv._tensors import pixel_grid, wants_gradient


def _examples(
    draw: Callable[..., Tensor], batch: int, height: int, width: int
) -> Iterator[tuple[Any, ...]]:
    yield draw(batch, 2, height, width), 2 * draw(batch, 2, 1, 1), 1
    yield draw(batch, 3, height, width), 3 * draw(batch, 2, height, width), 2


@operator(like_first, _examples)
def resample(field: Tensor, displacement: Tensor, linear: int) -> Tensor:
    """``field(x - displacement(x))``, and zero where that lies outside.

    The displacement is ``(B, 2, H, W)`` or ``(B, 2, 1, 1)``. The first ``linear`` channels are read
    bilinearly, and the others bicubically. On the CPU, pixels that do not move cost little.
    """
    height, width = field.shape[2:]
    x, y = (pixel_grid((height, width), field) - displacement).unbind(1)
    parts = [(v, cubic) for cubic, v in enumerate(field.tensor_split([linear], 1)) if v.shape[1]]
    if torch.are_deterministic_algorithms_enabled() and wants_gradient(field, displacement):
        return torch.cat([_gathered(part, x, y, bool(cubic)) for part, cubic in parts], 1)
    grid = torch.stack([(2 * x + 1) / width, (2 * y + 1) / height], -1) - 1
    # grid_sample would pick cuDNN's kernel, which fake tensors cannot run.
    return torch.cat([torch.grid_sampler_2d(v, grid, 2 * cubic, 0, False) for v, cubic in parts], 1)


def _gathered(field: Tensor, x: Tensor, y: Tensor, cubic: bool) -> Tensor:
    """The same as torch's sampler, whose backward pass cannot be repeated on CUDA."""

    def taps(place: Tensor, length: int) -> list[tuple[Tensor, Tensor]]:
        found = []
        for offset in range(-1, 3) if cubic else range(2):
            index = place.detach().floor() + offset
            away = (place - index).abs()
            near, far = (1.25 * away - 2.25) * away * away + 1, 0.75 * (1 - away) * (away - 2) ** 2
            weight = (near if offset in (0, 1) else far) if cubic else 1 - away
            found.append((index.clamp(0, length - 1), weight * ((index >= 0) & (index < length))))
        return found

    total, (height, width) = torch.zeros_like(field), field.shape[2:]
    for (row, down), (column, across) in itertools.product(taps(y, height), taps(x, width)):
        index = (row.long() * width + column.long()).flatten(1).unsqueeze(1)
        read = field.flatten(2).gather(2, index.expand(-1, field.shape[1], -1)).view_as(field)
        total = total + read * (down * across).unsqueeze(1)
    return total
