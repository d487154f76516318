"""Bilinear reading and scatter-add, each the other's adjoint, and the slopes of both.

Fields are ``(B, C, H, W)``, coordinates ``(B, N)`` and values ``(B, C, N)``. Beyond its border a
field is zero, or with ``clamp`` the border continues. A coordinate of NaN lies before the first
pixel.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import grid_sample

from evinv._ops.registry import operator
from evinv._tensors import is_transformed, pad_zeros, wants_gradient


def _has_slope(position: Tensor, length: int, clamp: bool) -> Tensor:
    """Slopes are taken to the right, so the first pixel has one and a clamped last one has none."""
    margin = 0 if clamp else 1
    return (position >= -margin) & (position < length - 1 + margin)


def _hold(position: Tensor, length: int, clamp: bool) -> Tensor:
    margin = 0 if clamp else 1
    held = position.detach().nan_to_num(-1).clamp(-margin, length - 1 + margin)
    if wants_gradient(position) or is_transformed():
        return torch.where(_has_slope(position, length, clamp), position, held)
    return held


def _locate(
    x: Tensor, y: Tensor, height: int, width: int, clamp: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """Each point's cell, and its shares of the next column and row, all ``(B, 1, N)``.

    Cells are counted on a grid with a margin of one pixel before and two after. That catches
    whatever leaves the field, so no point needs masking.
    """
    x, y = _hold(x.unsqueeze(1), width, clamp), _hold(y.unsqueeze(1), height, clamp)
    column, row = x.detach().floor(), y.detach().floor()
    return torch.add(column.long(), row.long(), alpha=width + 3), x - column, y - row


def _offsets(width: int) -> tuple[int, int, int, int]:
    """From a cell to its corners on the grid of :func:`_locate`, row by row."""
    return width + 4, width + 5, 2 * width + 7, 2 * width + 8


def _corners(field: Tensor, cell: Tensor) -> list[Tensor]:
    pixels = pad_zeros(field, 1, 2, 1, 2).flatten(2)
    shape = (-1, field.shape[1], -1)
    return [pixels.gather(2, (cell + offset).expand(shape)) for offset in _offsets(field.shape[3])]


def _examples(
    draw: Callable[..., Tensor], batch: int, height: int, width: int
) -> Iterator[tuple[Any, ...]]:
    """Fields, coordinates, values and ``clamp``. Some points lie outside, and some on a pixel."""
    count = height * width + 2
    for channels, clamp in ((1, False), (3, False), (2, True)):
        x, y = ((draw(batch, count) * 0.4 + 0.5) * length for length in (width, height))
        x[:, ::3], y[:, ::4] = x[:, ::3].round(), y[:, ::4].round()
        yield draw(batch, channels, height, width), x, y, draw(batch, channels, count), clamp


@operator(
    lambda field, x, y, clamp: field.new_empty(*field.shape[:2], x.shape[1]),
    lambda *sizes: ((field, x, y, clamp) for field, x, y, _, clamp in _examples(*sizes)),
)
def sample(field: Tensor, x: Tensor, y: Tensor, clamp: bool) -> Tensor:
    """The field's values at the points."""
    height, width = field.shape[2:]
    # grid_sample takes fewer launches, but its backward pass does not repeat on a GPU.
    if clamp and not (wants_gradient(field, x, y) or is_transformed()):
        grid = torch.stack([x * (2 / max(width - 1, 1)), y * (2 / max(height - 1, 1))], -1) - 1
        return grid_sample(field, grid.unsqueeze(1), "bilinear", "border", True).squeeze(2)
    cell, right, down = _locate(x, y, height, width, clamp)
    top_left, top_right, bottom_left, bottom_right = _corners(field, cell)
    return top_left.lerp(top_right, right).lerp(bottom_left.lerp(bottom_right, right), down)


@operator(
    lambda x, y, values, height, width, clamp: values.new_empty(*values.shape[:2], height, width),
    lambda *sizes: ((x, y, v, *sizes[2:], clamp) for _, x, y, v, clamp in _examples(*sizes)),
    atomic=True,
)
def splat(x: Tensor, y: Tensor, values: Tensor, height: int, width: int, clamp: bool) -> Tensor:
    """The values, added onto a field of zeros."""
    cell, right, down = _locate(x, y, height, width, clamp)
    lower = values * down
    upper = values - lower
    upper_right, lower_right = upper * right, lower * right
    shares = (upper - upper_right, upper_right, lower - lower_right, lower_right)
    canvas = lower_right.new_zeros(*values.shape[:2], (height + 3) * (width + 3))
    for offset, share in zip(_offsets(width), shares, strict=True):
        canvas.scatter_add_(2, (cell + offset).expand_as(share), share)
    return canvas.unflatten(2, (height + 3, width + 3))[..., 1:-2, 1:-2]


@operator(lambda field, x, *_: (x.new_empty(x.shape), x.new_empty(x.shape)), _examples)
def slopes(
    field: Tensor, x: Tensor, y: Tensor, values: Tensor, clamp: bool
) -> tuple[Tensor, Tensor]:
    """The derivatives of ``(values * sample(field, x, y)).sum()`` by ``x`` and by ``y``."""
    height, width = field.shape[2:]
    cell, right, down = _locate(x, y, height, width, clamp)
    top_left, top_right, bottom_left, bottom_right = _corners(field, cell)
    along_x = (top_right - top_left).lerp(bottom_right - bottom_left, down)
    along_y = (bottom_left - top_left).lerp(bottom_right - top_right, right)
    return (
        (values * along_x).sum(1) * _has_slope(x, width, clamp),
        (values * along_y).sum(1) * _has_slope(y, height, clamp),
    )


@sample.backward
def _sample_backward(
    wanted: Sequence[bool], upstream: Tensor, field: Tensor, x: Tensor, y: Tensor, clamp: bool
) -> Sequence[Tensor | None]:
    to_field = splat(x, y, upstream, *field.shape[2:], clamp) if wanted[0] else None
    return to_field, *(slopes(field, x, y, upstream, clamp) if any(wanted[1:]) else ())


@splat.backward
def _splat_backward(
    wanted: Sequence[bool], upstream: Tensor, x: Tensor, y: Tensor, values: Tensor,
    height: int, width: int, clamp: bool,
) -> Sequence[Tensor | None]:  # fmt: skip
    to_points = slopes(upstream, x, y, values, clamp) if any(wanted[:2]) else (None, None)
    return *to_points, sample(upstream, x, y, clamp) if wanted[2] else None
